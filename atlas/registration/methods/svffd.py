"""Symmetric registration with a cubic B-spline stationary velocity (Schuh et al.).

Both images are deformed halfway, a = fixed∘exp(−v/2) and b = moving∘exp(v/2), and compared there.
The gradient in v is an integral of the image force along the flow. It is taken by the midpoint rule,
which the halfway space gives for free, so no squaring has to be run backwards.
"""

import torch
from torch import Tensor

from atlas.geometry.field import Field
from atlas.geometry.spline import Spline
from atlas.ops import matching
from atlas.registration.pair import Pair
from atlas.registration.pyramid import Level, coarse_to_fine
from atlas.registration.settings import Settings
from atlas.registration.similarity.difference import Difference
from atlas.registration.similarity.measures import SIMILARITIES, VARIANCE_FLOOR

DIFFUSION, BENDING, JACOBIAN = 0.4, 0.005, 0.15  # per lattice point, against a similarity summed over voxels
GRADIENT_FLOOR = 0.4
# The first and the last step, in units of the lattice's spacing, and the memory of Adam's two moments. With
# the brief ones, templates of adults, mice and fetuses reach the same Dice in a third fewer iterations.
USUAL_PACE, BRIEF_PACE = (0.17, 0.03, (0.8, 0.95)), (0.24, 0.1, (0.65, 0.95))


def register(pair: Pair, settings: Settings, initial: Field | None = None) -> Field:
    """The velocity v, on `pair.grid.coarser()`, for which moving∘exp(v) matches fixed."""
    lattice, signed = pair.grid.coarser(), pair.shares_contrast()
    velocity = Field.zeros(lattice, pair.fixed.device) if initial is None else initial.on(lattice)

    use_difference = settings.difference and initial is None and signed[0] and settings.similarity == "lncc"

    def refine(level: Level[Pair], velocity: Field) -> Field:
        difference = Difference.of(level.images, level.depth) if use_difference else None
        forces = ImageForces(level.images, settings.similarity, signed, difference)
        return level.corrected(velocity, lambda start: _optimise(forces, start, settings, level.iterations))

    return coarse_to_fine(pair, settings.iterations, velocity, refine)


def _optimise(forces: "ImageForces", start: Field, settings: Settings, iterations: int) -> Field:
    spline = Spline(start.grid.shape, max(1.0, settings.spacing / 2))
    coefficients = spline.fit(start.in_voxels()).contiguous()
    first_step, last_step, memory = BRIEF_PACE if settings.brief else USUAL_PACE
    adam = matching.Adam(coefficients, GRADIENT_FLOOR, memory)
    # The penalties are taken on the coefficients: convert differences between them to lattice units.
    h, dimensions = spline.spacing, len(start.grid.axes)
    per_point = (2 * h) ** dimensions / 8
    penalties = (
        DIFFUSION * settings.diffusion * per_point / h**2,
        BENDING * settings.bending * per_point / h**4,
        JACOBIAN * settings.jacobian * per_point / h**2,
    )
    for iteration in range(iterations):
        gradient = spline.adjoint(forces.gradient(spline.evaluate(coefficients))).contiguous()
        matching.add_penalty_gradient(coefficients, *penalties, gradient)
        adam.step(gradient, first_step + (last_step - first_step) * iteration / max(iterations - 1, 1))
    return Field.from_voxels(spline.evaluate(coefficients), start.grid)


class ImageForces:
    """The gradient of the similarity in the velocity, with the buffers that it reuses.

    In a channel that is `signed`, `lncc` counts a negative local correlation as a mismatch.
    """

    def __init__(
        self, pair: Pair, similarity: str, signed: list[bool], difference: Difference | None = None
    ) -> None:
        self.similarity, self.difference, region = similarity, difference, matching.Region.of(pair.region())
        used = [c for c, weight in enumerate(pair.weights) if weight]
        self.channels = [(region.scaled(pair.weights[c] / sum(pair.weights)), signed[c]) for c in used]
        self.sides = [
            [(images[..., c].contiguous(), torch.zeros_like(region.weight)) for c in used]
            for images in (pair.fixed, pair.moving)
        ]
        self.region, self.buffers = region, (torch.zeros_like(region.weight), torch.zeros_like(region.weight))

    def gradient(self, velocity: Tensor) -> Tensor:
        """`velocity` and the result lie on the lattice, in units of its spacing."""
        fixed, moving = matching.warp_halfway(self.sides, velocity, self.region)
        total = velocity.new_zeros(velocity.shape)
        for n, (a, b, (region, signed)) in enumerate(zip(fixed, moving, self.channels, strict=True)):
            to_a, to_b = self._image_gradients(a, b, region, signed)
            if self.difference and n == 0:
                self.difference.add_gradients(a, b, region, to_a, to_b)
            matching.add_force(a, b, to_a, to_b, region, total)
        return total

    def _image_gradients(
        self, a: Tensor, b: Tensor, region: matching.Region, signed: bool
    ) -> tuple[Tensor, ...]:
        if self.similarity == "lncc":
            return matching.correlation_gradients(a, b, VARIANCE_FLOOR, region, self.buffers, signed)
        measure = SIMILARITIES[self.similarity]
        with torch.enable_grad():
            a, b = a.detach().requires_grad_(), b.detach().requires_grad_()
            loss = measure(a, b, region.weight)
            if self.similarity == "silncc":  # the only asymmetric measure
                loss = (loss + measure(b, a, region.weight)) / 2
            return torch.autograd.grad(loss, (a, b))
