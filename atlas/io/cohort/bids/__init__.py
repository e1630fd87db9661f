"""BIDS folders as cohort tables: raw data sets, derivatives, and the downloads of dHCP and FeTA."""
