"""A whole map between two spaces: affine, then deformation, then affine."""

from dataclasses import dataclass, field
from math import ceil, floor, prod

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.ops import sampling


@dataclass(frozen=True, eq=False)
class Transform:
    """The point map x → after·(y + displacement(y)), with y = before·x.

    It pulls: `resample(image, grid, transform)` gives image(transform(x)) at each x of `grid`.
    """

    after: np.ndarray = field(default_factory=lambda: np.eye(4))
    displacement: Field | None = None
    before: np.ndarray = field(default_factory=lambda: np.eye(4))

    def voxels(self, grid: Grid, target: Grid, device: torch.device) -> Tensor:
        """Where each point of `grid` lands, as voxel positions (X, Y, Z, 3) in `target`."""
        outer = target.inverse @ self.after
        return self._evaluate(grid, outer, outer @ self.before @ grid.affine, device)

    def dense(self, grid: Grid, device: torch.device | None = None) -> Field:
        """The whole map as one displacement on `grid`, as ITK stores it."""
        matrix = (self.after @ self.before - np.eye(4)) @ grid.affine
        return Field(self._evaluate(grid, self.after, matrix, device), grid)

    def _evaluate(
        self, grid: Grid, outer: np.ndarray, matrix: np.ndarray, device: torch.device | None
    ) -> Tensor:
        if self.displacement is None:
            return sampling.affine_positions(grid.shape, matrix, device)
        vectors, to_field = (
            self.displacement.vectors,
            self.displacement.grid.inverse @ self.before @ grid.affine,
        )
        vectors, to_field = _planes_under(grid.shape, vectors, to_field)
        if 2 * prod(grid.shape) < prod(vectors.shape[:3]):  # as for one slice of a picture
            shifts = sampling.positions(grid.shape, np.zeros((4, 4)), vectors, to_field)
            return sampling.positions(grid.shape, matrix, sampling.transform_vectors(outer, shifts))
        return sampling.positions(grid.shape, matrix, sampling.transform_vectors(outer, vectors), to_field)


def _planes_under(shape: tuple[int, ...], vectors: Tensor, to_field: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """The planes of a field that a grid, such as a slab, is interpolated from, and the map to them."""
    reach, last = to_field[0, :3] * np.subtract(shape, 1), len(vectors) - 1
    low, high = to_field[0, 3] + reach.clip(max=0).sum(), to_field[0, 3] + reach.clip(min=0).sum()
    first, shifted = min(max(floor(low), 0), last), to_field.copy()
    shifted[0, 3] -= first
    return vectors[first : max(ceil(high), first) + 1], shifted
