"""The map between one scan and the atlas."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth, nearest_knot


@dataclass(frozen=True, eq=False)
class Placement:
    """The point map affine∘exp(velocity), from normalised space at the scan's own `age` into the scan."""

    age: float
    affine: np.ndarray
    velocity: Field

    def deformation(self, growth: Growth, age: float) -> Field:
        """The non-affine part of the map from the template at `age`: growth, then the scan's own shape."""
        own, flow = field.exp_finely(self.velocity), growth.flow(age, self.age)
        return own if flow is None else field.compose(own, flow.on(own.grid))

    def coarse_deformation(self, growth: Growth, age: float) -> Field:
        """`deformation` on the velocity's own lattice, at an eighth of the cost."""
        own, flow = field.exp(self.velocity), growth.flow(age, self.age)
        return own if flow is None else field.compose(own, flow)

    def coarse_from_atlas(self, growth: Growth, age: float) -> Transform:
        """Nearly `from_atlas`, on the velocity's own lattice."""
        own, flow = field.exp(self.velocity, -1), growth.flow(self.age, age)
        back = own if flow is None else field.compose(flow, own)
        return Transform(growth.size(age), back, np.linalg.inv(self.affine))

    def to_atlas(self, growth: Growth, age: float) -> Transform:
        """From the real space of `age` into the scan: it resamples the scan into that template."""
        return Transform(self.affine, self.deformation(growth, age), np.linalg.inv(growth.size(age)))

    def from_atlas(self, growth: Growth, age: float) -> Transform:
        """The inverse of `to_atlas`: it resamples the template into the scan."""
        own, flow = field.exp_finely(self.velocity, -1), growth.flow(self.age, age)
        estimate = own if flow is None else field.compose(flow, own)
        inverse = field.invert(self.deformation(growth, age), estimate, iterations=4)
        return Transform(growth.size(age), inverse, np.linalg.inv(self.affine))


@dataclass(frozen=True, eq=False)
class KnotMap:
    """The point map affine∘deformation into a scan, from normalised space at the `knot` nearest to its age.

    It is computed once per scan. Other knots reach it through whole growth intervals, which all scans share.
    """

    knot: float
    affine: np.ndarray
    deformation: Field

    @classmethod
    def of(cls, placement: Placement, own: Field, growth: Growth) -> Self:
        """`own` is the exponential of the placement's velocity."""
        knot = nearest_knot(growth.knots, placement.age)
        flow = growth.flow(knot, placement.age)
        return cls(knot, placement.affine, own if flow is None else field.compose_cubic(own, flow))

    def from_knot(self, knot: float, growth: Growth) -> Field:
        """The deformation from another knot, on the lattice."""
        flow = growth.flow(knot, self.knot)
        return self.deformation if flow is None else field.compose(self.deformation, flow)
