"""Images on grids, and resampling them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, prod
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.grid import Grid
from atlas.geometry.transform import Transform
from atlas.ops import filters, sampling

Interpolation = Literal["nearest", "linear", "cubic"]
_SLAB, _LARGE = 200_000, 1_500_000  # voxels


@dataclass(frozen=True, eq=False)
class Image:
    """`data` (X, Y, Z), or (X, Y, Z, C) for several channels: float32 intensities or int32 labels."""

    data: Tensor
    grid: Grid

    @classmethod
    def of(cls, array: np.ndarray, grid: Grid, device: torch.device | str = "cpu") -> Self:
        """From an array: integers become labels, booleans and floats become intensities."""
        kind = np.int32 if np.issubdtype(array.dtype, np.integer) else np.float32
        return cls(torch.from_numpy(np.require(array, kind, ["C", "W"])).to(device), grid)

    def numpy(self) -> np.ndarray:
        return self.data.detach().cpu().numpy()

    def channel(self, index: int) -> "Image":
        """One channel as a scalar image. A scalar image is its own first channel."""
        return Image(self.data.reshape(*self.grid.shape, -1)[..., index].contiguous(), self.grid)

    def reduced(self, factor: int = 2) -> "Image":
        """Smooth and downsample to `grid.coarser(factor)`."""
        return Image(filters.reduce(self.data, factor), self.grid.coarser(factor))

    def smoothed_for(self, voxel_size: float) -> "Image":
        """Smooth just enough for sampling every `voxel_size` mm without aliasing."""
        ratios = voxel_size / self.grid.spacing
        if ratios.max() < 1.4:
            return self
        return Image(filters.gaussian(self.data, 0.4 * np.sqrt(np.maximum(ratios**2 - 1, 0))), self.grid)


def resample(
    image: Image, grid: Grid, transform: Transform | None = None, mode: Interpolation = "linear"
) -> Image:
    """image(transform(x)) at each point x of `grid`: 0 outside the image's field of view."""
    transform = transform or Transform()
    if mode == "linear" and transform.displacement is None:
        matrix = image.grid.inverse @ transform.after @ transform.before @ grid.affine
        if sampling.keeps_axes(matrix, grid.shape):
            return Image(sampling.along_axes(image.data, grid.shape, matrix, continued=False), grid)
    interpolate, device = sampling.bounded_sampler(image.data, mode), image.data.device
    values = by_slabs(lambda slab: interpolate(transform.voxels(slab, image.grid, device)), grid, device)
    return Image(values, grid)


def slabs(grid: Grid, device: torch.device, voxels: int = _SLAB) -> list[tuple[int, int]]:
    """Divide a grid's planes into ranges whose positions and values stay in the CPU's cache."""
    count = min(ceil(prod(grid.shape) / voxels), ceil(grid.shape[0] / 2)) if device.type == "cpu" else 1
    return list(pairwise(np.linspace(0, grid.shape[0], count + 1).astype(int).tolist()))


def by_slabs(compute: Callable[[Grid], Tensor], grid: Grid, device: torch.device) -> Tensor:
    """`compute(grid)`. A large grid is taken in parts, so that its positions need not be held all at once."""
    parts = slabs(grid, device, _LARGE)
    return torch.cat([compute(grid.planes(*part)) for part in parts]) if parts[1:] else compute(grid)


def sample(volume: Tensor, points: Tensor, mode: Literal["linear", "cubic"] = "linear") -> Tensor:
    """Interpolate a volume, with or without channels, at voxel positions. Edge values extend outward."""
    return (sampling.linear if mode == "linear" else sampling.cubic)(volume, points)


def bounding_box(mask: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The first and last voxel index of a boolean mask along each axis; the whole volume if it is empty."""
    marks = mask.cpu().numpy()
    plane: Any = marks.any(0)
    profiles: list[Any] = [marks.any((1, 2)), plane.any(1), plane.any(0)]
    return np.array([p.argmax() for p in profiles]), np.array(
        [len(p) - 1 - p[::-1].argmax() for p in profiles]
    )


def row_ends(mask: np.ndarray) -> np.ndarray:
    """The indices (N, 3) of each row's first and last voxel in a boolean mask. They share its convex hull."""
    i, j = np.nonzero(mask.any(2))
    rows = mask[i, j]
    ends = rows.argmax(1), rows.shape[1] - 1 - rows[:, ::-1].argmax(1)
    return np.concatenate([np.column_stack([i, j, k]) for k in ends])


def label_volumes(labels: Image, scale: Tensor | None = None) -> dict[int, float]:
    """The volume of each label in mm³, with each voxel counted `scale` times."""
    voxels = labels.numpy().ravel()
    starts = np.flatnonzero(np.r_[True, voxels[1:] != voxels[:-1]])  # of runs, which are far fewer to sort
    if scale is None:
        sizes = np.diff(starts, append=len(voxels))
    else:
        sizes = np.add.reduceat(scale.cpu().numpy().ravel(), starts, dtype=float)
    values = np.unique(voxels[starts])
    sums = np.bincount(values.searchsorted(voxels[starts]), sizes) * labels.grid.voxel_volume
    return {value: size for value, size in zip(values.tolist(), sums.tolist(), strict=True) if value > 0}
