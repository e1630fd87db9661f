"""The coarse-to-fine loop over resolution levels, shared by all methods for pairs and for series."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.registration.settings import is_large_enough


class Reducible(Protocol):
    """Images on one grid: a `Pair` or a `Series`."""

    @property
    def grid(self) -> Grid: ...

    def reduced(self) -> Self: ...


Images = TypeVar("Images", bound=Reducible)
Estimate = TypeVar("Estimate")


@dataclass(frozen=True, eq=False)
class Level(Generic[Images]):
    images: Images
    depth: int  # how often the voxels were doubled in size: 0 at full resolution
    iterations: int

    @property
    def lattice(self) -> Grid:
        """Where this level's velocities lie: on every second voxel."""
        return self.images.grid.coarser()

    def corrected(self, velocity: Field, optimise: Callable[[Field], Field]) -> Field:
        """Return `velocity` plus the change that `optimise` makes to it on this level's lattice.

        Adding only the change keeps the detail of a warm start through a coarse level.
        """
        start = velocity.on(self.lattice)
        found = optimise(start)
        return velocity.plus(found.plus(start, -1)) if self.depth else found


def coarse_to_fine(
    images: Images,
    iterations: Sequence[int],
    estimate: Estimate,
    refine: Callable[[Level[Images], Estimate], Estimate],
) -> Estimate:
    """Update `estimate` with `refine` at each resolution level. `iterations` runs from coarse to fine."""
    pyramid = [images]
    while len(pyramid) < len(iterations):
        pyramid.append(pyramid[-1].reduced())
    for depth, count in zip(reversed(range(len(pyramid))), iterations, strict=True):
        if count and (not depth or is_large_enough(pyramid[depth].grid)):
            estimate = refine(Level(pyramid[depth], depth, count), estimate)
    return estimate


def pyramid_depth(grid: Grid) -> int:
    """How many levels it takes to bring the longest side down to about 32 voxels."""
    return 1 + max(0, int(np.ceil(np.log2(max(grid.shape) / 34))))
