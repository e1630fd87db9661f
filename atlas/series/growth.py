"""The unbiased growth model (Niethammer, Hart and Zach): one free template, flowing through all images.

The energy is ∫ ‖Lv‖² dt + Σᵢ ‖T∘Φᵢ − Iᵢ‖² / σ² (eq. 4), with a velocity that varies in time. It does not
depend on the time at which the template T is defined. The middle image's time is taken, which halves
the longest chain of interpolations and treats both ends alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.groupwise.update import WeightedMean
from atlas.ops import filters, interpolant, matching, sampling, transport
from atlas.series import descent
from atlas.series.model import Motion, Series, SeriesSettings

FINE_ITERATIONS = 20
SQUARINGS = 1  # for half a piece
PIECES, MOST_PIECES = 2, 4  # the velocity is constant over each; for a typical interval, and for any
SHORTEST_INTERVAL = 0.25
PRECISION = 15.0  # 1/σ²
DIFFUSION, BENDING, VOLUME, MAGNITUDE = 3.0, 1.0, 1.5, 0.003  # the terms of ‖Lv‖², per lattice point


@dataclass(frozen=True, eq=False)
class Timeline:
    """The intervals between images, cut into pieces. Image i is seen where piece `starts[i]` begins."""

    starts: list[int]
    durations: list[float]  # of each piece, in typical intervals
    anchor: int  # the image at whose time the template is defined

    @classmethod
    def of(cls, series: Series) -> "Timeline":
        # Two images of one age may still differ, which no flow could explain in no time.
        lengths = np.where(series.intervals > 0, np.maximum(series.intervals, SHORTEST_INTERVAL), 1.0)
        counts = np.clip(np.rint(PIECES * lengths), 1, MOST_PIECES).astype(int)
        durations = np.repeat(lengths / counts, counts)
        return cls([0, *np.cumsum(counts).tolist()], durations.tolist(), len(series.images) // 2)

    def intervals(self) -> list[range]:
        """The pieces between each image and the next."""
        return [range(*ends) for ends in pairwise(self.starts)]

    def outward(self, sign: int) -> list[tuple[list[int], int]]:
        """From the anchor to the last image (+1) or the first (−1): the pieces that lead to each image."""
        legs = [(list(pieces)[::sign], k + (sign > 0)) for k, pieces in enumerate(self.intervals())]
        return legs[self.anchor :] if sign > 0 else legs[: self.anchor][::-1]


def estimate(series: Series, settings: SeriesSettings, initial: Sequence[Field] | None = None) -> Motion:
    timeline = Timeline.of(series)

    def optimise(level: Series, start: Tensor, count: int) -> Tensor:
        return GrowthModel(level, timeline, settings.smoothness).optimise(start, count)

    iterations = settings.iterations or descent.schedule(series, FINE_ITERATIONS, warm=initial is not None)
    velocities, intervals = descent.starting_velocities(series, initial), timeline.intervals()
    start = [
        velocity.scaled(1 / len(pieces))
        for velocity, pieces in zip(velocities, intervals, strict=True)
        for _ in pieces
    ]
    flow = descent.descend(series, start, iterations, optimise)
    template = (
        GrowthModel(series, timeline).state(torch.stack([piece.in_voxels() for piece in flow])).template
    )
    velocities = [reduce(lambda first, then: field.bch(then, first), (flow[p] for p in i)) for i in intervals]
    return Motion(velocities, torch.stack(template, -1))


@dataclass(frozen=True, eq=False)
class State:
    """The flow and the template, for given velocities. Displacements are in lattice units."""

    to_pieces: dict[int, Tensor]  # from the template to the middle of each piece
    from_images: dict[int, Tensor]  # from each image to the template
    template: list[Tensor]  # by channel: the images' mean, weighted by their Jacobian determinants
    weights: dict[int, Tensor]  # of each image in that mean, on the lattice


class GrowthModel:
    """`velocities` (P, X, Y, Z, 3) hold each piece's velocity times its duration, in lattice units."""

    def __init__(self, series: Series, timeline: Timeline, smoothness: float = 1.0) -> None:
        self.series, self.timeline, self.channels = series, timeline, series.channels()
        self.region = matching.Region.of(series.region(range(len(series.images)), margin=2))
        self.stiffness = smoothness * series.cell_share

    def optimise(self, velocities: Tensor, iterations: int) -> Tensor:
        """Algorithm 1: the template and the velocities, in turn."""
        smooth = descent.SmoothVelocities(velocities)
        for size in descent.step_sizes(iterations):
            smooth.step(self.gradient(smooth.values()), size)
        return smooth.values()

    def state(self, velocities: Tensor) -> State:
        to_pieces, to_images, from_images = self._flow(velocities)
        means, weights = [WeightedMean(spread=False) for _ in self.channels], {}
        for index, displacement in to_images.items():
            points, weight = self._points(displacement), self._jacobian(displacement)
            if self.series.coverage is not None:
                weight *= sampling.linear(self.series.coverage[index], points)
            weights[index] = filters.reduce(weight)
            for mean, (_, volumes) in zip(means, self.channels, strict=True):
                # Linear interpolation would blur an image more the further it moves, and so bias the flow.
                mean.add(sampling.cubic(volumes[index], points), weight)
        return State(to_pieces, from_images, [mean.mean() for mean in means], weights)

    def gradient(self, velocities: Tensor) -> Tensor:
        """The energy's gradient, per voxel that the velocities move a point: 2·L†Lv + λ·∇I (eq. 5)."""
        state, total = self.state(velocities), torch.zeros_like(velocities)
        jumps = self._jumps(state)
        for sign in (1, -1):
            # The hybrid adjoint: λ jumps at each image, and in between the flow carries it with its mass
            # conserved. λ·∇T is held in the template's coordinates, where that leaves it unchanged.
            force = torch.zeros_like(total[0])
            for pieces, image in reversed(self.timeline.outward(sign)):
                force.sub_(jumps[image], alpha=sign)
                for piece in pieces:
                    transport.add_pushed(force, state.to_pieces[piece], total[piece])
        for velocity, duration, out in zip(velocities, self.timeline.durations, total, strict=True):
            weight = self.stiffness / duration
            matching.add_penalty_gradient(
                velocity, DIFFUSION * weight, BENDING * weight, VOLUME * weight, out
            )
            out.add_(velocity, alpha=MAGNITUDE * weight)
        return total

    def _flow(self, velocities: Tensor) -> tuple[dict[int, Tensor], ...]:
        """The displacements from the template to the middle of each piece, to each image, and back."""
        zero = torch.zeros_like(velocities[0])
        to_pieces, to_images, from_images = {}, {self.timeline.anchor: zero}, {self.timeline.anchor: zero}
        for sign in (1, -1):
            forth = back = zero
            for pieces, image in self.timeline.outward(sign):
                for piece in pieces:
                    half = sampling.exponential(velocities[piece], SQUARINGS, sign / 2)
                    to_pieces[piece] = sampling.compose(half, forth)
                    forth = sampling.compose(half, to_pieces[piece])
                flows = (sampling.exponential(velocities[piece], SQUARINGS + 1, -sign) for piece in pieces)
                back = _composed_sharply(back, reduce(sampling.compose, flows))
                to_images[image], from_images[image] = forth, back
        return to_pieces, to_images, from_images

    def _jumps(self, state: State) -> dict[int, Tensor]:
        """For each image, the mismatch's gradient in its map to the template, on the template's lattice.

        Residuals are taken at the image's own voxels, with the slope of the template's interpolant there.
        On voxels the weighted mean is only nearly the best template, so the forces do not quite cancel.
        What is left moves the template, which follows each image by its weight: that is the chain rule's
        second term. Without it, all images drift away from the anchor together.
        """
        splines, jumps = [interpolant.coefficients(template) for template in state.template], {}
        for image, displacement in state.from_images.items():
            points, weight = self._points(displacement), self.region.weight
            if self.series.coverage is not None:
                weight = weight * self.series.coverage[image]
            jumps[image] = torch.zeros_like(displacement)
            for spline, (share, volumes) in zip(splines, self.channels, strict=True):
                precision = 2 * PRECISION * share * weight
                interpolant.add_mismatch_force(spline, points, volumes[image], precision, jumps[image])
        remainder = reduce(torch.add, jumps.values())
        remainder /= reduce(torch.add, state.weights.values()).clamp(min=1e-6)[..., None]
        return {
            image: jump.addcmul_(remainder, state.weights[image][..., None], value=-1)
            for image, jump in jumps.items()
        }

    def _points(self, displacement: Tensor) -> Tensor:
        """Where a displacement on the lattice takes every voxel."""
        return sampling.positions(self.series.grid.shape, np.eye(4), 2 * displacement, sampling.TO_LATTICE)

    def _jacobian(self, displacement: Tensor) -> Tensor:
        """The determinant at every voxel."""
        bands = [filters.upsampling(length) for length in self.series.grid.shape]
        return filters.separable(filters.determinant(displacement).clamp_(min=0), bands)


def _composed_sharply(outer: Tensor, inner: Tensor) -> Tensor:
    """`sampling.compose` with cubic interpolation. Linear would blur `outer` further at every image."""
    points = sampling.identity(inner.shape, inner) + inner
    return inner + torch.stack([sampling.cubic(part.contiguous(), points) for part in outer.unbind(3)], 3)
