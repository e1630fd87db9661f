"""Resampling a scan onto a template's grid."""

import numpy as np
from torch import Tensor

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, sample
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
        self._points: tuple[Grid, Tensor] | None = None
        self._is_on_lattice = deformation.grid.matches(grid.coarser().moved(self.transform.before))
        self.jacobian = self.interpolate(Image(bounded_jacobian(deformation), deformation.grid))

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
        lattice = self.grid.coarser()
        bands = [filters.doubling(*lengths) for lengths in zip(lattice.shape, self.grid.shape, strict=True)]
        return filters.separable(self.transform.voxels(lattice, source, self.device), bands)

    def values(self, image: Image) -> Tensor:
        """Resample an image of the scan to the grid by cubic interpolation, clamped to its own range."""
        size = self.grid.moved(self.transform.after @ self.transform.before).voxel_size
        values = sample(image.smoothed_for(size).data, self.points(image.grid), "cubic")
        return values.clamp_(float(image.data.amin()), float(image.data.amax()))

    def coverage(self, channel: Channel) -> Tensor:
        """Return 1 where the channel's original field of view covers the grid, and 0 elsewhere."""
        return channel.covers(self.points(channel.image.grid))


def bounded_jacobian(displacement: Field) -> Tensor:
    """The Jacobian determinant, clamped so that one scan cannot dominate a voxel's mean."""
    return field.jacobian(displacement).clamp_(0.02, 50)
