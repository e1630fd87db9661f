"""The space in which voxels are compared: the template of one age, and a lattice of points to test in it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from atlas.analysis import source
from atlas.analysis.blend import Blend
from atlas.analysis.source import Atlas
from atlas.geometry import field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.ops import filters
from atlas.registration.scan import PreparedScan

_SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
_FOLDED = 0.02  # the least determinant, so that one folded voxel cannot outweigh its neighbours
_NARROWEST = 4  # voxels. A default kernel spans at least two control points of the registration
_WIDTHS = 14  # of the default kernel in the side of a cube as large as the brain: 8 mm for adults


@dataclass(frozen=True, eq=False)
class Space:
    """Maps are smoothed within the brain, and tested at points at most half the kernel's width apart.

    Closer points would repeat their neighbours. So their number follows the smoothing, not the voxels.
    """

    blend: Blend
    brain: Tensor  # 1 where the template is known and shows the brain, otherwise 0
    fwhm: float  # mm

    @classmethod
    def of(cls, atlas: Atlas, age: float, fwhm: float | None) -> Self:
        blend = Blend.at(atlas, age, atlas.model.grid.upright())
        brain, size = (blend.image(source.MASK_PROBABILITY).data >= 0.5) & blend.known, blend.grid.voxel_size
        if fwhm is None:
            side = float(brain.sum()) ** (1 / len(blend.grid.axes))
            fwhm = size * max(_NARROWEST, round(side / _WIDTHS))
        return cls(blend, brain.float(), float(f"{fwhm:.4g}"))

    @property
    def grid(self) -> Grid:
        return self.blend.grid

    @property
    def stride(self) -> int:
        return max(1, int(self.fwhm / 2 / self.grid.spacing[list(self.grid.axes)].max() + 0.01))

    @cached_property
    def points(self) -> np.ndarray:
        """Marks the points of the lattice that lie in the brain."""
        return self._on_lattice(self.brain) > 0

    def log_jacobian(self, transform: Transform, known: Tensor) -> Tensor:
        """The log of a scan's local volume over the template's, or NaN. `transform` leads into the scan."""
        determinant = field.jacobian(transform.dense(self.grid))
        return torch.where(known, determinant.clamp_(min=_FOLDED).log_(), torch.nan)

    def brain_volume(self, log_jacobian: Tensor) -> float:
        """A scan's, in mm³. Its unknown part is taken to be enlarged as the known part is."""
        known = log_jacobian[self.brain > 0].exp().nanmean()
        return float(known * self.brain.sum()) * self.grid.voxel_volume

    def sampled(self, values: Tensor) -> np.ndarray:
        """A map, smoothed over its known voxels in the brain, at each of `points`. NaN stands for unknown."""
        known, sigma = (self.brain > 0) & values.isfinite(), self.fwhm * _SIGMA_PER_FWHM / self.grid.spacing
        values = torch.where(known, values, 0)
        smooth = filters.regional_mean(values, known, sigma) if self.fwhm else values
        return np.where(self._on_lattice(known), self._on_lattice(smooth), np.nan)[self.points]

    def spread(self, values: np.ndarray, tested: np.ndarray) -> np.ndarray:
        """Interpolate the values of the `tested` ones of `points` to the voxels. It is 0 far from them.

        Each voxel gets a weighted mean of tested points, so a bound on those holds for all voxels.
        """
        lattice, layers = self.grid.coarser(self.stride), np.zeros((2, len(tested)), np.float32)
        layers[0, tested], layers[1, tested] = values, 1
        volumes = np.zeros((2, *lattice.shape), np.float32)
        volumes[:, *map(slice, self.points.shape)][:, self.points] = layers
        total, share = (resample(Image.of(volume, lattice), self.grid).data for volume in volumes)
        return torch.where((share > 1e-3) & (self.brain > 0), total / share, 0).numpy()

    def _on_lattice(self, volume: Tensor) -> np.ndarray:
        return volume.numpy()[:: self.stride, :: self.stride, :: self.stride]


def warped_channel(scan: PreparedScan, name: str, grid: Grid, transform: Transform) -> Tensor:
    """A quantitative channel on `grid`, in its own units. It is NaN where it is unknown or was not fitted."""
    total, share = (resample(image, grid, transform).data for image in scan.quantity(name))
    known = replace(scan, channels={name: scan.channels[name]}).known_on(grid, transform)
    return torch.where(known * share >= 0.5, total / share, torch.nan)
