"""Reading a cohort from a table, a BIDS folder or a MIRTK configuration, and checking it."""
