"""MUSTER (Grødem et al.): one velocity per interval, composed so that every image matches every other.

The loss is Σᵢ Σⱼ Sim(Iᵢ, Iⱼ∘Φᵢⱼ) / N plus penalties (eqs. 4 and 11). Its gradient is taken without
autograd: each pair's force is carried along the flow to the intervals between the two images. Time
grows with the square of the number of images, and memory only with their number.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations, pairwise

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.ops import matching, sampling, transport
from atlas.registration.similarity.measures import SILNCC_SCALE, VARIANCE_FLOOR
from atlas.series import descent
from atlas.series.model import Motion, Series, SeriesSettings

FINE_ITERATIONS = 15
SQUARINGS = 1  # for half an interval
DIFFUSION, BENDING, MAGNITUDE, TEMPORAL = 2.0, 0.6, 0.002, 0.04  # per lattice point
RIGID_SHARE = 0.25  # of the velocities' step size


def estimate(series: Series, settings: SeriesSettings, initial: Sequence[Field] | None = None) -> Motion:
    iterations = settings.iterations or descent.schedule(series, FINE_ITERATIONS, warm=initial is not None)
    start = descent.starting_velocities(series, initial)
    rigid = RigidMotions(series)
    velocities = descent.descend(series, start, iterations, partial(_optimise, settings, rigid))
    lattice = velocities[0].grid
    turns = (Field.from_voxels(turn, lattice) for turn in rigid.velocities(rigid.basis(lattice)))
    return Motion([velocity.plus(turn) for velocity, turn in zip(velocities, turns, strict=True)])


def _optimise(
    settings: SeriesSettings, rigid: "RigidMotions", series: Series, start: Tensor, iterations: int
) -> Tensor:
    pairs = AllPairs(series, settings.similarity or "silncc")
    smooth, basis = descent.SmoothVelocities(start), rigid.basis(series.grid.coarser())
    # Low smoothness suits faint images, whose forces would otherwise fall below Adam's floor.
    gain = 1 / min(settings.smoothness, 1)
    for size in descent.step_sizes(iterations):
        velocities = smooth.values()
        gradient = pairs.gradient(velocities + rigid.velocities(basis))
        if settings.rigid:
            rigid.step(gain * gradient, basis, RIGID_SHARE * size * 2 * series.grid.voxel_size)
        add_penalty_gradient(velocities, series, settings, gradient)
        smooth.step(gradient.mul_(gain), size)
    return smooth.values()


def add_penalty_gradient(velocities: Tensor, series: Series, settings: SeriesSettings, out: Tensor) -> None:
    """The penalties on roughness, magnitude and change of rate (eqs. 7, 9 and 10)."""
    weight = series.cell_share * settings.smoothness
    for velocity, gradient in zip(velocities, out, strict=True):
        matching.add_penalty_gradient(velocity, DIFFUSION * weight, BENDING * weight, 0.0, gradient)
    out.add_(velocities, alpha=MAGNITUDE * weight)
    intervals = series.intervals
    for a, b in pairwise(np.flatnonzero(intervals)):
        # A rate over a very short interval is mostly noise, so it counts for less than in eq. 10.
        trust = TEMPORAL * settings.temporal * series.cell_share * min(1, intervals[a], intervals[b]) ** 2
        change = (velocities[b] / intervals[b]).sub_(velocities[a], alpha=1 / intervals[a])
        out[b].add_(change, alpha=trust / intervals[b])
        out[a].sub_(change, alpha=trust / intervals[a])


class RigidMotions:
    """A small, unpenalised rotation and translation for each interval (eq. 12). Amounts are in mm."""

    def __init__(self, series: Series) -> None:
        corners, self.like = series.grid.corners(), series.images[0]
        self.centre, self.radius = corners.mean(0), float(np.linalg.norm(corners.std(0))) / 2
        self.axes = np.linalg.qr(series.grid.affine[:3, list(series.grid.axes)])[0].T
        count = len(self.axes) * (len(self.axes) + 1) // 2
        self.amounts = descent.Increments(self.like.new_zeros((len(series.images) - 1, count)))

    def basis(self, lattice: Grid) -> Tensor:
        """The velocities (M, X, Y, Z, 3), in lattice units, of each shift and turn within the image."""
        world = sampling.transform_points(lattice.affine, sampling.identity(lattice.shape, self.like))
        arms = (world - world.new_tensor(self.centre)) / self.radius
        shifts = [arms.new_tensor(axis).expand_as(arms) for axis in self.axes]
        turns = [
            arms @ arms.new_tensor(np.outer(a, b) - np.outer(b, a)) for a, b in combinations(self.axes, 2)
        ]
        return torch.stack([Field(vectors, lattice).in_voxels() for vectors in shifts + turns])

    def velocities(self, basis: Tensor) -> Tensor:
        return torch.tensordot(self.amounts.values(), basis, 1)

    def step(self, gradient: Tensor, basis: Tensor, size: float) -> None:
        self.amounts.step(gradient.flatten(1) @ basis.flatten(1).T, size)


class AllPairs:
    """The gradient of Σᵢ Σⱼ Sim(Iᵢ, Iⱼ∘Φᵢⱼ) / N in the velocities, per voxel that they move a point."""

    def __init__(self, series: Series, similarity: str) -> None:
        self.series, self.channels = series, series.channels()
        self.regions = [self._regions(index, similarity) for index in range(len(series.images))]
        self.zero, self.warped, self.seen, *self.slopes = (
            torch.zeros_like(self.regions[0][0].weight) for _ in range(5)
        )

    def gradient(self, velocities: Tensor) -> Tensor:
        """`velocities` (N − 1, X, Y, Z, 3) and the result lie on the lattice, in lattice units."""
        total, visits = torch.zeros_like(velocities), list(range(len(velocities) + 1))
        for sign in (1, -1):
            order = list(range(len(velocities)))[::sign]
            halves = [sampling.exponential(velocities[k], SQUARINGS, sign / 2) for k in order]
            arriving = self._forces_at_starts(visits[::sign], [sampling.compose(h, h) for h in halves])
            for k, half, force in zip(order, halves, arriving, strict=True):
                transport.add_pushed(sign * force, half, total[k])  # the midpoint rule
        return total

    def _forces_at_starts(self, visits: list[int], flows: list[Tensor]) -> list[Tensor]:
        """Sum, at the start of each interval, the forces of all pairs whose map runs through it."""
        totals = [torch.zeros_like(flow) for flow in flows]
        for first, fixed in enumerate(visits[:-1]):
            maps = [flows[first]]
            for flow in flows[first + 1 :]:
                maps.append(sampling.compose(flow, maps[-1]))
            force = torch.zeros_like(maps[0])
            for n in reversed(range(len(maps))):
                self._add_force(fixed, visits[first + n + 1], maps[n], force)
                if n:
                    transport.add_pushed(force, maps[n - 1], totals[first + n])
            totals[first] += force
        return totals

    def _add_force(self, fixed: int, moving: int, displacement: Tensor, out: Tensor) -> None:
        for (_, images), region in zip(self.channels, self.regions[fixed], strict=True):
            if self.series.coverage is not None:
                seen = matching.warp(self.series.coverage[moving], displacement, region, self.seen)
                region = matching.Region(region.weight * seen, region.spans)
            a, b = images[fixed], matching.warp(images[moving], displacement, region, self.warped)
            buffers = self.slopes[0], self.slopes[1]
            to_b = matching.correlation_gradients(a, b, VARIANCE_FLOOR, region, buffers)[1]
            matching.add_force(a, b, self.zero, to_b, region, out)

    def _regions(self, index: int, similarity: str) -> list[matching.Region]:
        """Where each channel of an image is compared, and how much each window counts.

        While the fixed image stays put, SiLNCC is LNCC with each window weighted by that image's variance.
        """
        near, regions = self.series.region([index], margin=2) / len(self.series.images), []
        if self.series.coverage is not None:
            near = near * self.series.coverage[index]
        for share, images in self.channels:
            weight = near * share
            if similarity == "silncc":
                variance = matching.local_moments(images[index], images[index])[0]
                weight *= SILNCC_SCALE * (variance + VARIANCE_FLOOR)
            regions.append(matching.Region.of(weight))
        return regions
