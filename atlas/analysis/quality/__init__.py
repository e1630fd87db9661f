"""The quality of a build: agreement of its scans, soundness of its maps, and outliers."""
