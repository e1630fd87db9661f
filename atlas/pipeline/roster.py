"""Which scans of a cohort make the atlas. A poor fit is set aside, and gets one fresh try."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from atlas.errors import InputError
from atlas.io.cohort.model import Scan
from atlas.pipeline.planning.plan import Plan, without

MOST_LEFT_OUT = 0.2  # of a cohort: with more, the fault is likelier the atlas's than theirs


@dataclass(frozen=True, eq=False)
class Start:
    """Where a fresh try found a scan. Affines lead from that build's normalised space into the scans."""

    affine: np.ndarray
    others: Mapping[str, np.ndarray]  # the members' affines, by ID

    def among(self, affines: Mapping[str, np.ndarray]) -> np.ndarray:
        """The scan's affine from another build's space, in which the members have these `affines`."""
        changes = [np.linalg.solve(old, affines[id]) for id, old in self.others.items() if id in affines]
        return self.affine @ np.median(changes, axis=0)


@dataclass(frozen=True, eq=False)
class Roster:
    """The `whole` plan of a build, and the `plan` without the scans that are `aside`, by ID."""

    whole: Plan
    plan: Plan
    aside: frozenset[str] = frozenset()
    readmitted: Mapping[str, Start] = field(default_factory=dict)  # they have had their try
    keeps_all: bool = False

    @classmethod
    def of(cls, plan: Plan) -> "Roster":
        return cls(plan, plan, keeps_all=plan.recipe.keep_poor_fits)

    @property
    def left_out(self) -> list[Scan]:
        return [scan for scan in self.whole.cohort.scans if scan.id in self.aside]

    def setting_aside(self, ids: Collection[str]) -> "Roster | None":
        """None if too many would be aside then, or if the rest could not be built."""
        aside = self.aside | set(ids)
        if self.keeps_all or len(aside) > MOST_LEFT_OUT * len(self.whole.cohort.scans):
            return None
        try:
            return replace(self, plan=without(self.whole, aside), aside=aside)
        except InputError:  # such as a covariate's level with one person left
            return None

    def readmitting(self, starts: Mapping[str, Start]) -> "Roster":
        aside = self.aside - set(starts)
        return Roster(self.whole, without(self.whole, aside), aside, {**self.readmitted, **starts})

    def keeping_all(self) -> "Roster":
        return Roster(self.whole, self.whole, readmitted=self.readmitted, keeps_all=True)
