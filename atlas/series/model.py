"""What every time-series method takes and returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.ops import filters
from atlas.registration.pair import FOREGROUND, Pair


@dataclass(frozen=True, eq=False)
class Series:
    """N `images` (X, Y, Z, C), normalised and affinely aligned, on a grid of nearly cubic voxels.

    `times` never decrease, but two may be equal. The velocity between those is a difference, not a rate of
    change, so temporal penalties and priors skip it.
    """

    images: Sequence[Tensor]
    times: tuple[float, ...]
    grid: Grid
    weights: tuple[float, ...] = (1.0,)  # one per channel
    coverage: Sequence[Tensor] | None = None  # (X, Y, Z) per image: 1 where it was seen, 0 where not

    @property
    def intervals(self) -> np.ndarray:
        """The length of each interval (N − 1,), in units of the median non-zero interval."""
        lengths = np.diff(self.times)
        return lengths / np.median(lengths[lengths > 0]) if lengths.any() else lengths

    @property
    def cell_share(self) -> float:
        """The voxels per lattice point, relative to a volume's eight: it scales penalties in 2D."""
        return 2 ** len(self.grid.axes) / 8

    def channels(self) -> list[tuple[float, list[Tensor]]]:
        """Each channel's share of the similarity, and its N volumes (X, Y, Z)."""
        return [
            (weight / sum(self.weights), [image[..., c].contiguous() for image in self.images])
            for c, weight in enumerate(self.weights)
        ]

    def region(self, images: Iterable[int], margin: int) -> Tensor:
        """1 within `margin` voxels of the anatomy of any of these images, otherwise 0."""
        anatomy = torch.stack([self.images[index][..., 0].abs() > FOREGROUND for index in images]).any(0)
        return filters.dilate(anatomy, margin).float()

    def pair(self, fixed: int, moving: int) -> Pair:
        coverage = None if self.coverage is None else self.coverage[fixed] * self.coverage[moving]
        return Pair(self.images[fixed], self.images[moving], self.grid, self.weights, coverage)

    def reduced(self) -> "Series":
        """The next level of the pyramid, on `grid.coarser()`."""
        images = [filters.reduce(image) for image in self.images]
        coverage = None if self.coverage is None else [filters.reduce(seen) for seen in self.coverage]
        return Series(images, self.times, self.grid.coarser(), self.weights, coverage)


@dataclass(frozen=True)
class SeriesSettings:
    """None leaves a choice to the method, and penalties are relative to the method's defaults."""

    method: str = "muster"
    similarity: str | None = None
    iterations: tuple[int, ...] | None = None  # coarse to fine; each level halves the voxel size
    smoothness: float = 1.0  # in space
    temporal: float = 1.0  # the strength of the temporal penalty or prior
    prior: str = "none"  # demons: none, uniform or adaptive
    rigid: bool = True  # muster: refine each image's pose as well


@dataclass(frozen=True, eq=False)
class Motion:
    """The flow of `steps[k]` carries a point of image k to the same anatomy in image k + 1."""

    steps: list[Field]  # N − 1 velocities on one lattice
    template: Tensor | None = None  # if the method has one: (X, Y, Z, C), in the anatomy of image N // 2
