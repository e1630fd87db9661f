"""The atlas between rounds: what each round takes and passes on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from atlas.geometry.field import Field
from atlas.groupwise.growth import Growth
from atlas.groupwise.kernel import Kernel
from atlas.groupwise.placement import Placement
from atlas.registration.scan import PreparedScan
from atlas.registration.support import Supported


@dataclass(frozen=True, eq=False)
class Member:
    """A scan, placed against the template of one age."""

    scan: PreparedScan
    placement: Placement


@dataclass(frozen=True, eq=False)
class Membership:
    """Each member's scan, the age at which it is placed, and its weight at each knot.

    Normally a scan is one member, at its own age. In the independent and pairwise baselines, it is one member
    for each knot near its age.
    """

    scans: list[int]  # rows of the cohort
    ages: list[float]
    weights: np.ndarray  # (knots, members)
    shape_weights: np.ndarray

    @classmethod
    def at_own_ages(cls, kernel: Kernel, knots: Sequence[float]) -> Self:
        weights, shapes = (
            np.array([of(knot) for knot in knots]) for of in (kernel.weights, kernel.shape_weights)
        )
        return cls(list(range(len(kernel.ages))), kernel.ages.tolist(), weights, shapes)

    @classmethod
    def at_every_knot(cls, kernel: Kernel, knots: Sequence[float]) -> Self:
        once, ages = cls.at_own_ages(kernel, knots), np.array(knots)
        placed = once.weights > 0
        placed[np.abs(ages[:, None] - kernel.ages).argmin(0), once.scans] = True
        at, scans = np.nonzero(placed)
        own = at == np.arange(len(knots))[:, None]
        return cls(
            scans.tolist(),
            ages[at].tolist(),
            once.weights[:, scans] * own,
            once.shape_weights[:, scans] * own,
        )


@dataclass(frozen=True, eq=False)
class AtlasState:
    members: list[Member]
    membership: Membership
    growth: Growth
    templates: list[Supported]  # one for each knot: the driving channels (X, Y, Z, C) on the working grid

    @property
    def knots(self) -> tuple[float, ...]:
        return self.growth.knots

    def nearest_members(self, scans: Sequence[PreparedScan], ages: np.ndarray) -> list[Member]:
        """Pair each of the cohort's `scans` with its placement that is nearest to its entry in `ages`."""
        rows = self.membership.scans
        order = np.argsort(np.abs(ages[rows] - self.membership.ages), kind="stable")[::-1]
        nearest = {rows[m]: self.members[m].placement for m in order}
        return [Member(scan, nearest[n]) for n, scan in enumerate(scans)]

    def with_velocities(self, velocities: Iterable[Field]) -> "AtlasState":
        pairs = zip(self.members, velocities, strict=True)
        return replace(self, members=[Member(m.scan, replace(m.placement, velocity=v)) for m, v in pairs])

    def with_growth_velocities(self, velocities: Sequence[Field]) -> "AtlasState":
        return replace(self, growth=replace(self.growth, steps=velocities))
