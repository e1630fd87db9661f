"""Symmetric log-domain diffeomorphic demons (Vercauteren et al.).

The images are compared halfway, as a = fixed∘exp(−v/2) and b = moving∘exp(v/2). A small step u found there
gives the map exp(v/2)∘exp(u)∘exp(v/2), whose logarithm is v + u with no second-order term.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.field import Field
from atlas.ops import filters, matching, sampling
from atlas.registration.pair import Pair
from atlas.registration.pyramid import Level, coarse_to_fine
from atlas.registration.settings import Settings
from atlas.registration.similarity.residuals import locally_normalised, residuals

SQUARINGS = 1  # for each half
FLUID, DIFFUSION, REACH = 1.0, 0.65, 2.0  # see `Demons`
GRADIENT_FLOOR = 1e-4  # a squared gradient per voxel, below which an image counts as flat


@dataclass(frozen=True)
class Demons:
    """The settings of demons. Lengths are in voxels of each resolution level."""

    similarity: str  # lncc (the difference of locally normalised images), ssd, rc, silncc or nmi
    iterations: tuple[int, ...]  # coarse to fine
    fluid: float = FLUID  # the Gaussian that smooths each step
    diffusion: float = DIFFUSION  # the Gaussian that smooths the velocity after each step
    reach: float = REACH  # σ_x: no step is longer than half of this


@dataclass(frozen=True, eq=False)
class Prior:
    """Each iteration moves the result a `share` (X, Y, Z) of the way to `velocity`; both lie on its grid."""

    velocity: Field
    share: Tensor

    def reduced(self) -> "Prior":
        coarse = Field(filters.reduce(self.velocity.vectors), self.velocity.grid.coarser())
        return Prior(coarse, filters.reduce(self.share))


def register(pair: Pair, settings: Settings, initial: Field | None = None) -> Field:
    """The velocity v, on `pair.grid.coarser()`, for which moving∘exp(v) matches fixed."""
    fluid, diffusion = FLUID * max(settings.spacing / 2, 1), DIFFUSION * settings.diffusion**0.5
    return solve(pair, Demons(settings.similarity, settings.iterations, fluid, diffusion), initial)


def solve(pair: Pair, demons: Demons, initial: Field | None = None, prior: Prior | None = None) -> Field:
    """`register`, with explicit demons settings and an optional `prior` on `pair.grid.coarser()`."""
    lattice = pair.grid.coarser()
    velocity = Field.zeros(lattice, pair.fixed.device) if initial is None else initial.on(lattice)

    def refine(level: Level[Pair], velocity: Field) -> Field:
        pull = prior
        for _ in range(level.depth):
            pull = pull and pull.reduced()
        return level.corrected(velocity, lambda v: _iterate(level.images, v, demons, level.iterations, pull))

    return coarse_to_fine(pair, demons.iterations, velocity, refine)


def _iterate(pair: Pair, start: Field, demons: Demons, iterations: int, prior: Prior | None) -> Field:
    forces, velocity = _Forces(pair, demons), start.in_voxels()
    pull = prior and (prior.velocity.in_voxels(), prior.share[..., None])
    for _ in range(iterations):
        velocity = velocity + _smoothed(forces.step(velocity), demons.fluid)
        if pull:
            velocity = velocity.lerp(*pull)
        velocity = _smoothed(velocity, demons.diffusion)
    return Field.from_voxels(velocity, start.grid)


def _smoothed(vectors: Tensor, sigma: float) -> Tensor:
    """A lattice field smoothed by `sigma` voxels."""
    return filters.separable(vectors, [_heat(n, (sigma / 2) ** 2) for n in vectors.shape[:3]])


@lru_cache(64)
def _heat(length: int, variance: float) -> filters.Band:
    """Diffusion between neighbours. Unlike a sampled Gaussian, it keeps its variance however narrow it is."""
    differences, passes = np.diff(np.eye(length), axis=0), int(variance / 0.4) + 1
    once = np.eye(length) - variance / (2 * passes) * differences.T @ differences
    return filters.Band(np.linalg.matrix_power(once, passes))


class _Forces:
    """The demons step of one pyramid level, with the buffers that it reuses."""

    def __init__(self, pair: Pair, demons: Demons) -> None:
        self.region, self.reach, self.axes = matching.Region.of(pair.region(2)), demons.reach, pair.grid.axes
        local = demons.similarity == "lncc"
        self.similarity = "ssd" if local else demons.similarity
        prepared = locally_normalised if local else Tensor.contiguous
        self.channels = [
            (prepared(pair.fixed[..., c]), prepared(pair.moving[..., c]), weight / sum(pair.weights))
            for c, weight in enumerate(pair.weights)
            if weight
        ]
        self.buffers = [torch.zeros_like(self.region.weight) for _ in range(2)]

    def step(self, velocity: Tensor) -> Tensor:
        """(r_a·∇a − r_b·∇b) / (|∇a|² + |∇b|² + (r_a² + r_b²)/σ_x²), for the residuals r of a and b.

        Each term is averaged over the channels and over the voxels around a lattice point.
        `velocity` and the result lie on the lattice, in units of its spacing.
        """
        back, forth = (sampling.exponential(velocity, SQUARINGS, time) for time in (-0.5, 0.5))
        force = velocity.new_zeros(velocity.shape)
        stiffness, slopes = torch.zeros_like(self.region.weight), torch.zeros_like(self.region.weight)
        for fixed, moving, weight in self.channels:
            a = matching.warp(fixed, back, self.region, self.buffers[0])
            b = matching.warp(moving, forth, self.region, self.buffers[1])
            of_a, of_b = residuals(a, b, self.region.weight, self.similarity)
            matching.add_force(a, b, of_a * -weight, of_b * -weight, self.region, force)
            stiffness.addcmul_(of_a, of_a, value=weight / self.reach**2)
            stiffness.addcmul_(of_b, of_b, value=weight / self.reach**2)
            for image, axis in product((a, b), self.axes):
                slope = filters.derivative(image, axis)
                slopes.addcmul_(slope, slope, value=weight)
        stiffness.addcmul_(slopes, self.region.weight)
        # The force is a sum over a lattice cell, and the lattice's spacing is two voxels.
        return force / ((filters.reduce(stiffness)[..., None] + GRADIENT_FLOOR) * 2 ** (len(self.axes) + 1))
