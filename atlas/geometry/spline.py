"""Cubic B-spline fields: control point coefficients, and their values on a lattice."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from torch import Tensor

from atlas.ops.filters import Band, separable


@dataclass(frozen=True)
class Spline:
    """A control point every `spacing` points of a lattice of `shape`, starting one before its first point."""

    shape: tuple[int, int, int]
    spacing: float

    def evaluate(self, coefficients: Tensor) -> Tensor:
        """The field (X, Y, Z, 3) on the lattice (Schuh et al., eq. A.1)."""
        return separable(coefficients, [_basis(n, self.spacing) for n in self.shape])

    def adjoint(self, gradient: Tensor) -> Tensor:
        """A gradient on the lattice, carried back to the coefficients."""
        return separable(gradient, [_basis(n, self.spacing).adjoint for n in self.shape])

    def fit(self, values: Tensor) -> Tensor:
        """The coefficients whose field is closest to `values`."""
        return separable(values, [_fitting(n, self.spacing) for n in self.shape])


@lru_cache(64)
def _basis(length: int, spacing: float) -> Band:
    if length == 1:
        return Band(np.ones((1, 1)))
    controls = np.arange(-1, np.ceil((length - 1) / spacing) + 2)
    d = np.abs(np.arange(length)[:, None] / spacing - controls)
    return Band((np.maximum(2 - d, 0) ** 3 - 4 * np.maximum(1 - d, 0) ** 3) / 6)


@lru_cache(64)
def _fitting(length: int, spacing: float) -> Band:
    basis = _basis(length, spacing).matrix
    bends = np.diff(np.eye(basis.shape[1]), 2, axis=0)  # regularises the coefficients beyond the ends
    matrix = np.linalg.solve(basis.T @ basis + 1e-5 * bends.T @ bends, basis.T)
    return Band(np.where(np.abs(matrix) > 1e-5, matrix, 0))
