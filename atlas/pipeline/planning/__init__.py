"""Turns a recipe and a cohort into a checked plan, without importing torch."""
