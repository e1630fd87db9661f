"""Normative ranges of a cohort, and the z-scores of a new scan against them."""
