"""Rigid and affine registration: the search over poses, and the fit of interiors alone."""
