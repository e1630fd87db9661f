"""Numba kernels for float32 arrays. Each has a plain torch equivalent in `atlas.ops`."""
