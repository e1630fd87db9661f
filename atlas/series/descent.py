"""The optimiser that the joint methods share: Adam on a run of velocities, from coarse to fine."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.field import Field
from atlas.geometry.spline import Spline
from atlas.ops import matching
from atlas.registration.pyramid import Level, coarse_to_fine, pyramid_depth
from atlas.series.model import Series

FIRST_STEP, FULL_RUN = 0.12, 30  # the step size in lattice units, for a run of at least so many iterations
WARM_ITERATIONS = (20, 10)
GRADIENT_FLOOR = 0.05

# Improves the velocities (K, X, Y, Z, 3), in units of the level's lattice, for a number of iterations.
Optimiser = Callable[[Series, Tensor, int], Tensor]


def schedule(series: Series, finest: int, *, warm: bool) -> tuple[int, ...]:
    """Iterations from coarse to fine. A cold start has `finest` of them at full resolution."""
    return WARM_ITERATIONS if warm else (FULL_RUN,) * max(pyramid_depth(series.grid) - 1, 2) + (finest,)


def starting_velocities(series: Series, initial: Sequence[Field] | None) -> list[Field]:
    lattice = series.grid.coarser()
    if initial is None:
        return [Field.zeros(lattice, series.images[0].device) for _ in series.images[1:]]
    return [velocity.on(lattice) for velocity in initial]


def descend(
    series: Series, velocities: list[Field], iterations: Sequence[int], optimise: Optimiser
) -> list[Field]:
    """Optimise the velocities jointly at each resolution level."""

    def refine(level: Level[Series], velocities: list[Field]) -> list[Field]:
        start = torch.stack([velocity.on(level.lattice).in_voxels() for velocity in velocities])
        changes = optimise(level.images, start, level.iterations) - start
        return [v.plus(Field.from_voxels(c, level.lattice)) for v, c in zip(velocities, changes, strict=True)]

    return coarse_to_fine(series, iterations, velocities, refine)


def step_sizes(iterations: int) -> list[float]:
    """Return step sizes that decay by a cosine to nearly 0, as change may be a small part of a voxel.

    A short run starts lower, because it has less time to settle.
    """
    first = FIRST_STEP * min(1, iterations / FULL_RUN)
    return (first * np.cos(np.pi / 2 * np.arange(iterations) / iterations) ** 2).tolist()


class Increments:
    """Adam on K increments (K, ...), parametrised as the differences of K + 1 positions.

    To move one image of a series, the increments before and after it must change in opposite ways. Descent on
    the increments finds that slowly, especially in a long series. On positions it takes one step.
    """

    def __init__(self, like: Tensor) -> None:
        self.adam = matching.Adam(like.new_zeros((len(like) + 1, *like.shape[1:])), GRADIENT_FLOOR)

    def values(self) -> Tensor:
        return self.adam.values.diff(dim=0)

    def step(self, gradient: Tensor, size: float) -> None:
        to_positions = torch.zeros_like(self.adam.values)
        to_positions[1:] = gradient
        to_positions[:-1] -= gradient
        self.adam.step(to_positions, size)


class SmoothVelocities:
    """Velocities (K, X, Y, Z, 3) that change only by cubic B-splines on their lattice."""

    def __init__(self, start: Tensor) -> None:
        self.start, self.spline = start, Spline((start.shape[1], start.shape[2], start.shape[3]), 1.0)
        self.coefficients = Increments(self.spline.adjoint(start[0]).expand(len(start), -1, -1, -1, -1))

    def values(self) -> Tensor:
        return torch.stack([self.spline.evaluate(c) for c in self.coefficients.values()]).add_(self.start)

    def step(self, gradient: Tensor, size: float) -> None:
        self.coefficients.step(torch.stack([self.spline.adjoint(g) for g in gradient]), size)
