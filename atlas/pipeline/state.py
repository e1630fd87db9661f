"""The atlas between rounds, as tasks: what each step of the build takes and passes on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from atlas.execution.tasks import Task
from atlas.groupwise.growth import Growth
from atlas.groupwise.placement import Placement
from atlas.pipeline import records

Result = Any  # a Task while the graph is built, and its Stored result once a worker has it
PART_SIZE = 48  # the most scans that one task averages


@dataclass(frozen=True, eq=False)
class Member:
    """A scan, placed against the template at `age`. The baselines place a scan once for every knot."""

    prepared: Result
    age: float
    affine: np.ndarray
    velocity: Result

    def placement(self) -> Placement:
        return Placement(self.age, self.affine, records.field(self.velocity))


@dataclass(frozen=True, eq=False)
class GrowthPart:
    """The growth steps that one task needs, by index."""

    size: Growth
    steps: dict[int, Result]

    def load(self) -> Growth:
        fields = [
            records.field(self.steps[k]) if k in self.steps else None for k in range(len(self.size.knots) - 1)
        ]
        return replace(self.size, steps=fields)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class State:
    """`weights` and `shape_weights` are (knots, members); `scans` gives each member's row in the cohort."""

    members: list[Member]
    scans: list[int]
    names: list[str]
    weights: np.ndarray
    shape_weights: np.ndarray
    size: Growth
    steps: list[Task]
    templates: list[Task]

    @property
    def knots(self) -> tuple[float, ...]:
        return self.size.knots

    def tasks(self) -> list[Task]:
        """All that the next round needs."""
        return [
            *self.templates,
            *self.steps,
            *(task for m in self.members for task in (m.prepared, m.velocity)),
        ]

    def with_velocities(self, velocities: Iterable[Task]) -> "State":
        return replace(
            self, members=[replace(m, velocity=v) for m, v in zip(self.members, velocities, strict=True)]
        )

    def growth_between(self, ages: Sequence[float]) -> GrowthPart:
        needed = np.flatnonzero(self.size.shares(min(ages), max(ages)))
        return GrowthPart(self.size, {int(k): self.steps[k] for k in needed})

    def parts(self, knot: int) -> list[tuple[list[int], GrowthPart]]:
        """The members near a knot, in groups for one task each, with the growth that reaches them."""
        near = np.flatnonzero(self.weights[knot])
        count = max(ceil(len(near) / PART_SIZE), 2 if len(self.knots) == 1 and len(near) > 3 else 1)
        groups = [group.tolist() for group in np.array_split(near, count)]
        return [
            (g, self.growth_between([self.knots[knot], *(self.members[m].age for m in g)])) for g in groups
        ]
