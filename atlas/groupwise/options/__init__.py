"""Optional parts of a build: symmetry, anchoring, covariates and the pairwise baseline."""
