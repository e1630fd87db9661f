"""Registration by band-limited geodesic shooting: the frequency diffeomorphisms of Zhang et al."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.ops import filters, sampling
from atlas.registration.methods import lbfgs
from atlas.registration.methods.geodesic import Geodesics
from atlas.registration.methods.spectrum import Spectrum
from atlas.registration.pair import Pair
from atlas.registration.pyramid import Level, coarse_to_fine
from atlas.registration.settings import Settings
from atlas.registration.similarity.measures import SIMILARITIES

ALPHA, POWER = 3.0, 3.0  # of the metric, in voxels
STIFFNESS = 0.015  # 1/λ of eq. 14, against a similarity summed over voxels
WAVELENGTH = 3.5  # the shortest in the band, in control point spacings
PADDING = 8  # voxels between the image and its periodic copy
LONGEST_STEP = 1.0  # in voxels of each level
WARM_SMOOTHING = 0.001  # damps detail of a warm start that the metric would make very costly


@dataclass(frozen=True, eq=False)
class Shot:
    displacement: Field  # moving(x + displacement(x)) matches fixed(x)
    energy: float  # eq. 14, over λ

    def logarithm(self) -> Field:
        return field.log(self.displacement)


def register(pair: Pair, settings: Settings, initial: Field | None = None) -> Field:
    """The velocity v for which moving∘exp(v) matches fixed: the logarithm of the geodesic's end."""
    if not any(settings.iterations):
        return initial or Field.zeros(pair.grid.coarser(), pair.fixed.device)
    return match(pair, settings, initial).logarithm()


def match(pair: Pair, settings: Settings, initial: Field | None = None, band: int | None = None) -> Shot:
    """Find the best geodesic. `band`, the most frequencies along an axis, overrides `settings.spacing`."""
    iterations = settings.iterations
    while len(iterations) > 1 and not iterations[-1]:  # the geodesics live on the finest level that is used
        pair, iterations = pair.reduced(), iterations[:-1]
    grid = pair.grid
    finest = geodesics_on(grid, settings, band, pair.fixed)
    velocity = pair.fixed.new_zeros((3, *finest.spectrum.shape))
    if initial is not None:
        velocity = _aimed_at(initial, grid, finest)

    def refine(level: Level[Pair], estimate: tuple[Tensor, float]) -> tuple[Tensor, float]:
        stride = 2**level.depth
        geodesics = geodesics_on(grid, settings, band, pair.fixed, stride)
        start = geodesics.spectrum.resized(estimate[0])
        found, value = Energy(level.images, geodesics, settings, stride).minimise(start, level.iterations)
        return estimate[0] + finest.spectrum.resized(found - start), value  # a warm start keeps its detail

    velocity, value = coarse_to_fine(pair, iterations, (velocity, math.nan), refine)
    displacement = finest.shoot(velocity, finest.steps_for(velocity))[1]
    voxels = finest.spectrum.sampled(displacement, grid.shape).movedim(0, 3)
    return Shot(Field.from_voxels(voxels, grid), value)


def geodesics_on(
    grid: Grid, settings: Settings, band: int | None, like: Tensor, stride: int = 1
) -> Geodesics:
    """Return the band-limited space for images on `grid` that are sampled at every `stride`-th voxel."""
    periods = [n + PADDING if n > 1 else 1 for n in grid.shape]
    if band is None:
        highest = [int(period / (WAVELENGTH * max(settings.spacing, 1) * stride)) for period in periods]
    else:
        highest = [(min(band, period) - 1) // (2 * stride) for period in periods]
    return Geodesics(Spectrum(periods, highest, like), ALPHA, POWER)


class Energy:
    """Eq. 14 at one pyramid level, whose voxels are `stride` of the geodesics' voxels."""

    def __init__(self, pair: Pair, geodesics: Geodesics, settings: Settings, stride: int = 1) -> None:
        self.geodesics, self.stride, self.shape = geodesics, stride, pair.grid.shape
        self.measure, self.region = SIMILARITIES[settings.similarity], pair.region(2)
        volume = stride ** len(pair.grid.axes) / sum(pair.weights)
        used = [c for c, weight in enumerate(pair.weights) if weight]
        self.weights = [pair.weights[c] * volume for c in used]
        self.fixed = [pair.fixed[..., c].contiguous() for c in used]
        self.moving = [pair.moving[..., c].contiguous() for c in used]
        self.slopes = [
            torch.stack([filters.derivative(m, axis) for axis in range(3)], -1) for m in self.moving
        ]
        self.voxels = sampling.identity(self.shape, pair.fixed)
        self.stiffness = STIFFNESS * settings.diffusion * math.prod(geodesics.spectrum.periods)

    def mismatch(self, displacement: Tensor) -> tuple[float, Callable[[], Tensor]]:
        """Return the image term for the coefficients of u₁, and a function that gives its gradient in them.

        The image gradient is taken by central differences. The interpolant's own gradient jumps at voxel
        centres, where every point starts, and would make the result depend on the direction of the axes.
        """
        space = self.geodesics.spectrum
        points = space.sampled(displacement / self.stride, self.shape, self.stride).movedim(0, 3)
        points = (points + self.voxels).contiguous()
        warped = [sampling.linear(moving, points).requires_grad_() for moving in self.moving]
        with torch.enable_grad():
            channels = zip(self.weights, self.fixed, warped, strict=True)
            total = torch.stack([weight * self.measure(a, b, self.region) for weight, a, b in channels]).sum()

        def gradient() -> Tensor:
            force = torch.zeros_like(points)
            for slopes, part in zip(self.slopes, torch.autograd.grad(total, warped), strict=True):
                force.addcmul_(sampling.linear(slopes, points), part[..., None])
            return space.gathered(force.movedim(3, 0), self.stride) / self.stride

        return float(total.detach()), gradient

    def evaluate(self, velocity: Tensor) -> tuple[float, Callable[[], Tensor]]:
        """Return the energy of an initial velocity, and a function that gives its gradient."""
        steps, momentum = self.geodesics.steps_for(velocity), self.geodesics.metric * velocity
        final, displacement = self.geodesics.shoot(velocity, steps)
        mismatch, force = self.mismatch(displacement)

        def gradient() -> Tensor:
            return self.geodesics.pull_back(final, displacement, force(), steps) + self.stiffness * momentum

        return mismatch + self.stiffness / 2 * float((momentum * velocity).sum()), gradient

    def minimise(self, velocity: Tensor, iterations: int) -> tuple[Tensor, float]:
        """Descends in √L·v, where the metric is Euclidean: the first step is the paper's gradient step."""
        root = self.geodesics.metric.sqrt()

        def objective(point: Tensor) -> tuple[float, Callable[[], Tensor]]:
            value, gradient = self.evaluate(point / root)
            return value, lambda: gradient() / root

        def length(step: Tensor) -> float:
            return float(self.geodesics.spectrum.values(step / root).abs().max()) / (
                LONGEST_STEP * self.stride
            )

        point, value = lbfgs.minimise(objective, velocity * root, iterations, length)
        return point / root, value


def _aimed_at(stationary: Field, grid: Grid, geodesics: Geodesics) -> Tensor:
    """An initial velocity whose geodesic ends near the flow of a stationary one.

    To second order, a flow's logarithm is its velocity at half time. EPDiff carries that back to the start.
    """
    space, vectors = geodesics.spectrum, stationary.on(grid).in_voxels().movedim(3, 0)
    for axis in grid.axes:  # bridge the padding, since a jump between opposite faces would ring
        blend = (1 - torch.linspace(0, math.pi, PADDING + 2, dtype=vectors.dtype).to(vectors)[1:-1].cos()) / 2
        first, last = vectors.narrow(axis + 1, 0, 1), vectors.narrow(axis + 1, -1, 1)
        vectors = torch.cat([vectors, last.lerp(first, blend.reshape(-1, *[1] * (2 - axis)))], axis + 1)
    halfway = -space.gathered(vectors) / math.prod(space.periods) / (1 + WARM_SMOOTHING * geodesics.metric)
    return geodesics.evolve(halfway, -0.5)
