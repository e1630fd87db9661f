"""The effects of covariates on shape and size, as further terms of the local regression at each knot."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from atlas.geometry import affine, field
from atlas.geometry.field import Field, weighted_sum
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth, neighbours
from atlas.groupwise.kernel import Kernel


@dataclass(frozen=True, eq=False)
class Effects:
    """The change in a scan's log stretch and velocity per unit of each term, by knot (K) and term (P)."""

    knots: tuple[float, ...]
    log_stretches: np.ndarray  # (K, P, 3, 3)
    velocities: Sequence[Sequence[Field]]  # in normalised space; may be read on demand

    def shares(self, age: float, terms: np.ndarray) -> list[tuple[float, Field]]:
        """Return the (weight, field) pairs whose sum is `velocity`."""
        near = neighbours(self.knots, age).items()
        return [
            (share * float(term), self.velocities[k][p]) for k, share in near for p, term in enumerate(terms)
        ]

    def velocity(self, age: float, terms: np.ndarray) -> Field:
        """The velocity that a scan with these terms is expected to have."""
        return weighted_sum(self.shares(age, terms))

    def size(self, growth: Growth, age: float, terms: np.ndarray) -> np.ndarray:
        """The 4×4 map from normalised space to the real space of this age and these terms."""
        change = sum(share * self.log_stretches[k] for k, share in neighbours(self.knots, age).items())
        stretch = affine.log_stretch(growth.size(age)[:3, :3]) + np.tensordot(terms, change, 1)
        return affine.from_parts(affine.exp_stretch(stretch), 0.0, growth.centre)

    def to_typical(self, growth: Growth, age: float, terms: np.ndarray) -> Transform:
        """From real points of the atlas with these terms to the same anatomy in the template of `age`."""
        back = field.exp_finely(self.velocity(age, terms), -1)
        return Transform(growth.size(age), back, np.linalg.inv(self.size(growth, age, terms)))

    def growth(self, growth: Growth, start: float, end: float, terms: np.ndarray) -> Transform:
        """`Growth.transform` for the atlas with these terms."""
        way = field.exp(self.velocity(start, terms), -1)
        if flow := growth.flow(start, end):
            way = field.compose(flow, way)
        way = field.compose(field.exp(self.velocity(end, terms)), way)
        return Transform(self.size(growth, end, terms), way, np.linalg.inv(self.size(growth, start, terms)))


def effect_velocities(members: Iterable[tuple[np.ndarray, Field]]) -> list[Field]:
    """Return one knot's velocity per term, from each scan's (column of `effect_weights`, velocity)."""
    totals: list[Field] = []
    for weights, velocity in members:
        totals = totals or [velocity.scaled(0.0)] * len(weights)
        totals = [total.plus(velocity, float(w)) for total, w in zip(totals, weights, strict=True)]
    return totals


def effect_stretches(kernel: Kernel, knots: Sequence[float], affines: Iterable[np.ndarray]) -> np.ndarray:
    """The `log_stretches` of `Effects`, from the scans' affines."""
    stretches = np.array([affine.log_stretch(matrix[:3, :3]) for matrix in affines])
    return np.array([np.tensordot(kernel.effect_weights(knot), stretches, 1) for knot in knots])
