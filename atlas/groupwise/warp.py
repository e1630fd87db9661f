"""Resampling a scan onto a template's grid."""

from collections.abc import Callable
from copy import copy
from functools import cache, partial

import numpy as np
from torch import Tensor

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.geometry.transform import Transform
from atlas.ops import filters, sampling
from atlas.registration.scan import Channel


class Warp:
    """The map from a template's grid into one scan. Its positions and |J| are computed once and reused."""

    def __init__(
        self, matrix: np.ndarray, deformation: Field, grid: Grid, size: np.ndarray | None = None
    ) -> None:
        """`grid` lies in normalised space, or in the real space that `size` maps it to.

        A deformation on the lattice of `grid` is interpolated cubically, and any other linearly.
        """
        self.transform = Transform(matrix, deformation, np.eye(4) if size is None else np.linalg.inv(size))
        self.grid, self.device = grid, deformation.vectors.device
        self._whole, self._planes = grid, (0, grid.shape[0])
        self._points: tuple[Grid, Tensor] | None = None
        self._jacobian = Image(bounded_jacobian(deformation), deformation.grid)
        self._is_on_lattice = deformation.grid.matches(grid.coarser().moved(self.transform.before))
        self._on_lattice = cache(partial(self.transform.voxels, grid.coarser(), device=self.device))
        self._sampler = cache(partial(_sampler, grid.moved(matrix @ self.transform.before).voxel_size))

    def slab(self, first: int, stop: int) -> "Warp":
        """The warp of some of the grid's planes. What does not depend on them is shared."""
        part = copy(self)
        part.grid, part._planes, part._points = self._whole.planes(first, stop), (first, stop), None
        return part

    def jacobian(self) -> Tensor:
        return self.interpolate(self._jacobian)

    def interpolate(self, image: Image) -> Tensor:
        """Interpolate a scalar image in normalised space linearly to the grid."""
        matrix = image.grid.inverse @ self.transform.before @ self.grid.affine
        return sampling.on_grid(image.data, self.grid.shape, matrix)

    def points(self, source: Grid) -> Tensor:
        """Return the position of each voxel of the grid, in voxel indices of `source`."""
        if self._points is None:
            self._points = source, self._positions(source)
        grid, points = self._points
        return (
            points
            if grid.matches(source)
            else sampling.transform_points(source.inverse @ grid.affine, points)
        )

    def _positions(self, source: Grid) -> Tensor:
        if not self._is_on_lattice:
            return self.transform.voxels(self.grid, source, self.device)
        points, spans = self._on_lattice(source), [self._planes, *((0, n) for n in self.grid.shape[1:])]
        return filters.separable(
            points, [filters.doubling(n, *span) for n, span in zip(points.shape, spans, strict=False)]
        )

    def values(self, image: Image) -> Tensor:
        """Resample an image of the scan to the grid by cubic interpolation, clamped to its own range."""
        return self._sampler(image)(self.points(image.grid))

    def coverage(self, channel: Channel) -> Tensor:
        """Return 1 where the channel's original field of view covers the grid, and 0 elsewhere."""
        return channel.covers(self.points(channel.image.grid))


def _sampler(voxel_size: float, image: Image) -> Callable[[Tensor], Tensor]:
    cubic = sampling.sampler(image.smoothed_for(voxel_size).data, "cubic")
    low, high = float(image.data.amin()), float(image.data.amax())
    return lambda points: cubic(points).clamp_(low, high)


def bounded_jacobian(displacement: Field) -> Tensor:
    """The Jacobian determinant, clamped so that one scan cannot dominate a voxel's mean."""
    return field.jacobian(displacement).clamp_(0.02, 50)
