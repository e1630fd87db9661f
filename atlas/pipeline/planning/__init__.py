"""From a recipe and a cohort to a checked plan. Nothing here imports torch."""
