"""Where one scan lies in the atlas."""

from dataclasses import dataclass

import numpy as np

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth


@dataclass(frozen=True, eq=False)
class Placement:
    """The point map affine∘exp(velocity), from normalised space at the scan's own `age` into the scan."""

    age: float
    affine: np.ndarray
    velocity: Field

    def deformation(self, growth: Growth, age: float) -> Field:
        """The size-free part of the map from the template at `age`: growth, then the scan's own shape."""
        own, flow = field.exp_finely(self.velocity), growth.flow(age, self.age)
        return own if flow is None else field.compose(own, flow.on(own.grid))

    def coarse_deformation(self, growth: Growth, age: float, squarings: int = field.SQUARINGS) -> Field:
        """The same on the velocity's own lattice, at an eighth of the cost."""
        own, flow = field.exp(self.velocity, squarings=squarings), growth.flow(age, self.age)
        return own if flow is None else field.compose(own, flow)

    def to_atlas(self, growth: Growth, age: float) -> Transform:
        """From the real space of `age` into the scan: it resamples the scan into that template."""
        return Transform(self.affine, self.deformation(growth, age), np.linalg.inv(growth.size(age)))

    def from_atlas(self, growth: Growth, age: float) -> Transform:
        """The inverse of `to_atlas`: it resamples the template into the scan."""
        own, flow = field.exp_finely(self.velocity, -1), growth.flow(self.age, age)
        estimate = own if flow is None else field.compose(flow, own)
        inverse = field.invert(self.deformation(growth, age), estimate, iterations=4)
        return Transform(growth.size(age), inverse, np.linalg.inv(self.affine))
