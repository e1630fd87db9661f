"""A scan against an atlas, and an atlas against its scans: labels, age, norms, scores, outliers, quality."""
