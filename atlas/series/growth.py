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
from atlas.ops import filters, matching, sampling, transport
from atlas.series import descent
from atlas.series.model import Motion, Series, SeriesSettings

FINE_ITERATIONS = 20
SQUARINGS = 2  # for half a piece
PIECES, MOST_PIECES = 2, 4  # the velocity is constant over each; for a typical interval, and for any
SHORTEST_INTERVAL = 0.25
PRECISION = 15.0  # 1/σ²
DIFFUSION, BENDING, VOLUME, MAGNITUDE = 3.0, 1.0, 1.5, 0.003  # the terms of ‖Lv‖², per lattice point
_TO_LATTICE = np.diag([0.5, 0.5, 0.5, 1.0])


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
    steps, intervals = descent.starting_steps(series, initial), timeline.intervals()
    start = [
        step.scaled(1 / len(pieces)) for step, pieces in zip(steps, intervals, strict=True) for _ in pieces
    ]
    flow = descent.descend(series, start, iterations, optimise)
    template = (
        GrowthModel(series, timeline).state(torch.stack([piece.in_voxels() for piece in flow])).template
    )
    steps = [reduce(lambda first, then: field.bch(then, first), (flow[p] for p in i)) for i in intervals]
    return Motion(steps, torch.stack(template, -1))


@dataclass(frozen=True, eq=False)
class PulledSeries:
    """The series as seen from the template, for given velocities. Lists are by channel."""

    to_pieces: dict[int, Tensor]  # the displacement from the template to the middle of each piece
    images: dict[int, list[Tensor]]  # each image, pulled to the template
    weights: dict[int, Tensor]  # its Jacobian determinant, where it was seen
    template: list[Tensor]  # the one of least energy: the images' weighted mean


class GrowthModel:
    """`velocities` (P, X, Y, Z, 3) hold each piece's velocity times its duration, in lattice steps."""

    def __init__(self, series: Series, timeline: Timeline, smoothness: float = 1.0) -> None:
        self.series, self.timeline, self.channels = series, timeline, series.channels()
        self.region = matching.Region.of(series.region(range(len(series.images)), margin=2))
        self.stiffness, self.zero = smoothness * series.cell_share, torch.zeros_like(self.region.weight)

    def optimise(self, velocities: Tensor, iterations: int) -> Tensor:
        """Algorithm 1: the template and the velocities, in turn."""
        smooth = descent.SmoothVelocities(velocities)
        for size in descent.step_sizes(iterations):
            smooth.step(self.gradient(smooth.values()), size)
        return smooth.values()

    def state(self, velocities: Tensor) -> PulledSeries:
        to_pieces, to_images = self._flow(velocities)
        images, weights, means = {}, {}, [WeightedMean(spread=False) for _ in self.channels]
        for index, displacement in to_images.items():
            points = sampling.positions(self.series.grid.shape, np.eye(4), 2 * displacement, _TO_LATTICE)
            # Linear interpolation would blur an image more the further it moves, and so bias the flow.
            images[index] = [sampling.cubic(volumes[index], points) for _, volumes in self.channels]
            weights[index] = self._jacobian(displacement)
            if self.series.coverage is not None:
                weights[index] *= sampling.linear(self.series.coverage[index], points)
            for mean, values in zip(means, images[index], strict=True):
                mean.add(values, weights[index])
        return PulledSeries(to_pieces, images, weights, [mean.mean() for mean in means])

    def gradient(self, velocities: Tensor) -> Tensor:
        """The energy's gradient, per voxel that the velocities move a point: 2·L†Lv + λ·∇I (eq. 5)."""
        state, total = self.state(velocities), torch.zeros_like(velocities)
        for sign in (1, -1):
            self._add_forces(state, sign, total)
        for velocity, duration, out in zip(velocities, self.timeline.durations, total, strict=True):
            weight = self.stiffness / duration
            matching.add_penalty_gradient(
                velocity, DIFFUSION * weight, BENDING * weight, VOLUME * weight, out
            )
            out.add_(velocity, alpha=MAGNITUDE * weight)
        return total

    def _flow(self, velocities: Tensor) -> tuple[dict[int, Tensor], dict[int, Tensor]]:
        """The displacements from the template to the middle of each piece, and to each image."""
        to_pieces, to_images = {}, {self.timeline.anchor: torch.zeros_like(velocities[0])}
        for sign in (1, -1):
            total = to_images[self.timeline.anchor]
            for pieces, image in self.timeline.outward(sign):
                for piece in pieces:
                    half = sampling.exponential(velocities[piece], SQUARINGS, sign / 2)
                    to_pieces[piece] = sampling.compose(half, total)
                    total = sampling.compose(half, to_pieces[piece])
                to_images[image] = total
        return to_pieces, to_images

    def _add_forces(self, state: PulledSeries, sign: int, out: Tensor) -> None:
        """The hybrid adjoint, swept once from an end of the series to the template's time.

        λ jumps by the residual at each image, and in between the flow carries it with its mass conserved.
        It is held in the template's coordinates, where that leaves it unchanged. Interpolating it at every
        image instead would blur it, and the forces from the two ends would no longer balance.
        """
        adjoints = [torch.zeros_like(self.zero) for _ in self.channels]
        for pieces, image in reversed(self.timeline.outward(sign)):
            force, weight = torch.zeros_like(out[0]), state.weights[image] * self.region.weight
            for c, (adjoint, template) in enumerate(zip(adjoints, state.template, strict=True)):
                scale = sign * 2 * PRECISION * self.channels[c][0]
                adjoint.addcmul_(state.images[image][c] - template, weight, value=scale)
                matching.add_force(template, template, self.zero, adjoint, self.region, force)
            for piece in pieces:
                transport.add_pushed(force, state.to_pieces[piece], out[piece])

    def _jacobian(self, displacement: Tensor) -> Tensor:
        """The determinant at every voxel."""
        bands = [matching.upsampling(length) for length in self.series.grid.shape]
        return filters.separable(filters.determinant(displacement).clamp_(min=0), bands)
