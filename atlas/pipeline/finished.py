"""A finished build as its work folder holds it: what the release, the report and exports are made from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch

from atlas.execution import codec, device
from atlas.execution.store import Stored
from atlas.geometry.field import Field, LazyFields
from atlas.geometry.grid import Grid
from atlas.groupwise.growth import Growth
from atlas.groupwise.kernel import Kernel
from atlas.groupwise.options.covariates import Effects
from atlas.groupwise.placement import Placement
from atlas.groupwise.round import Round
from atlas.groupwise.template import Template
from atlas.io.cohort.model import Cohort
from atlas.pipeline import work_formats
from atlas.pipeline.record import Address, BuildRecord, read_record
from atlas.recipe.model import Recipe
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings

Value = TypeVar("Value")

_MIGRATIONS: dict[tuple[int, type], Callable[[Any], Any]] = {
    (1, Field): work_formats.field_1,
    (1, PreparedScan): work_formats.scan_1,
    (1, Template): work_formats.template_1,
    (2, PreparedScan): work_formats.scan_2,
}


@dataclass(frozen=True)
class Finished:
    """Small enough to be a task's argument: volumes are read on demand, onto the current device.

    Scans are numbered in the order of `cohort.scans`, and knots in the order of `knots`.
    """

    folder: Path  # the build's output folder
    key: str  # changes whenever any result does

    @classmethod
    def open(cls, folder: Path | str) -> Self:
        return cls(Path(folder).absolute(), read_record(Path(folder)).key)

    @cached_property
    def _record(self) -> BuildRecord:
        return read_record(self.folder)

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder, "key": self.key}

    @property
    def recipe(self) -> Recipe:
        """With the ages, resolution and driving channels that were used filled in. It holds private paths."""
        return self._record.recipe

    @property
    def cohort(self) -> Cohort:
        return self._record.cohort

    @cached_property
    def kernel(self) -> Kernel:
        facts: dict[str, Any] = {n: np.array(v) if isinstance(v, list) else v for n, v in self._record.kernel}
        return Kernel(**facts)

    @property
    def anatomy(self) -> str:
        return self._record.anatomy

    @property
    def device(self) -> torch.device:
        return device.current()

    @property
    def has_ages(self) -> bool:
        return self._record.has_ages

    @property
    def knots(self) -> tuple[float, ...]:
        """(0.0,) without ages."""
        return self._record.knots

    @property
    def drivers(self) -> dict[str, float]:
        """The columns that drove registration, with their weights. The first is an image."""
        return dict(self._record.drivers)

    @property
    def settings(self) -> Settings:
        """How to register a new scan as the build registered its own."""
        return self._record.settings

    @property
    def grid(self) -> Grid:
        """The grid of every template."""
        return Grid.from_json(self._record.grid)

    @property
    def rounds(self) -> list[Round]:
        """The rounds that were really run."""
        return list(self._record.rounds)

    @property
    def is_deformable(self) -> bool:
        return self.recipe.method != "affine" and self.recipe.rounds > 0

    @property
    def doubts(self) -> dict[str, list[str]]:
        """By scan ID, why the check of the input took a scan for faulty."""
        return self._record.doubts

    @property
    def warnings(self) -> list[str]:
        """What the check of the input noticed. These may name scans and paths."""
        return list(self._record.warnings)

    @cached_property
    def growth(self) -> Growth:
        steps = LazyFields(len(self.knots) - 1, lambda step: self._load(Field, self._record.steps[step]))
        return Growth(self.knots, np.array(self._record.log_stretches), np.array(self._record.centre), steps)

    @cached_property
    def effects(self) -> Effects:
        velocities = [
            LazyFields(len(row), partial(self._effect, knot))
            for knot, row in enumerate(self._record.velocity_effects)
        ]
        return Effects(self.knots, np.array(self._record.stretch_effects), velocities)

    def _effect(self, knot: int, term: int) -> Field:
        return self._load(Field, self._record.velocity_effects[knot][term])

    def template(self, knot: int) -> Template:
        return self._load(Template, self._record.templates[knot])

    def prepared(self, scan: int) -> PreparedScan:
        return self._load(PreparedScan, self._record.scans[scan].prepared)

    def placement(self, scan: int, age: float | None = None) -> Placement:
        """The scan's place in the atlas, for reaching the template at `age` (default: its own).

        Only the `independent` baseline, which registers a scan to each age, looks at `age`.
        """
        facts = self._record.scans[scan]
        age = float(self.kernel.ages[scan]) if age is None else age
        anchor, address = min(facts.velocities, key=lambda entry: abs(entry[0] - age))
        return Placement(anchor, np.array(facts.affine), self._load(Field, address))

    def brain_volume(self, scan: int) -> float:
        """In mm³, in the scan's own space."""
        return self._record.scans[scan].brain_volume

    def label_volumes(self, scan: int) -> dict[str, dict[int, float]]:
        """In mm³, in the scan's own space, by label set and value."""
        return {name: dict(pairs) for name, pairs in self._record.scans[scan].label_volumes.items()}

    def _load(self, kind: type[Value], address: Address) -> Value:
        file, *route = [address] if isinstance(address, str) else [address[0], "value", *address[1:]]
        stored = Stored.open(self.folder / str(file))
        tree = codec.subtree(stored.tree, route)
        migrate = _MIGRATIONS.get((self._record.format_version, kind))
        return codec.decode(kind, migrate(tree) if migrate else tree, stored.resolve)
