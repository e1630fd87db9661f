"""Reads a finished build from its work folder, for the release, the report and exports."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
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
from atlas.io.cohort.model import Cohort, Scan
from atlas.pipeline.work import migrations
from atlas.pipeline.work.record import Address, BuildRecord, read_record
from atlas.recipe.model import Recipe
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings

Value = TypeVar("Value")

_MIGRATIONS: dict[tuple[int, type], Callable[[Any], Any]] = {
    (1, Field): migrations.field_1,
    (1, PreparedScan): migrations.scan_1,
    (1, Template): migrations.template_1,
    (2, PreparedScan): migrations.scan_2,
}


@dataclass(frozen=True)
class Finished:
    """A handle to a finished build, small enough to be a task's argument.

    Volumes are read on demand, onto the current device. Scans are numbered in the order of `cohort.scans`,
    and knots in the order of `knots`.
    """

    folder: Path  # the build's output folder
    key: str  # changes whenever any result does

    @classmethod
    def open(cls, folder: Path | str) -> Self:
        return cls(Path(folder).absolute(), read_record(Path(folder)).key)

    @cached_property
    def _record(self) -> BuildRecord:
        return _record_of(self.folder, self.key)

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder, "key": self.key}

    @property
    def recipe(self) -> Recipe:
        """The recipe, with the ages, resolution and driving channels filled in. It holds private paths."""
        return self._record.recipe

    @property
    def cohort(self) -> Cohort:
        return self._record.cohort

    @property
    def left_out(self) -> list[Scan]:
        """The poor fits. They are no part of `cohort`, and are numbered after its scans."""
        return list(self._record.left_out)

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
        """The ages of the templates; (0.0,) for a cohort without ages."""
        return self._record.knots

    @property
    def drivers(self) -> dict[str, float]:
        """The columns that drove registration, with their weights. The first is an image."""
        return dict(self._record.drivers)

    @property
    def settings(self) -> Settings:
        """The settings that register a new scan in the same way as the cohort's scans."""
        return self._record.settings

    @property
    def grid(self) -> Grid:
        """The grid of every template."""
        return Grid.from_json(self._record.grid)

    @property
    def rounds(self) -> list[Round]:
        """The figures of each round that ran."""
        return list(self._record.rounds)

    @property
    def is_deformable(self) -> bool:
        return self.recipe.method != "affine" and self.recipe.rounds > 0

    @property
    def doubts(self) -> dict[str, list[str]]:
        """The reasons why the input check suspected a scan, by scan ID."""
        return self._record.doubts

    @property
    def warnings(self) -> list[str]:
        """The warnings of the input check. They may name scans and paths."""
        return list(self._record.warnings)

    @cached_property
    def growth(self) -> Growth:
        steps = LazyFields(len(self.knots) - 1, lambda k: self._load(Field, self._record.steps[k]))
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
        """Return the scan's placement for mapping it to the template at `age` (default: its own age).

        `age` matters only for the baselines that register a scan to several knots.
        """
        facts = self._record.scans[scan]
        age = ([*self.cohort.scans, *self.left_out][scan].age or 0.0) if age is None else age
        anchor, address = min(facts.velocities, key=lambda entry: abs(entry[0] - age))
        return Placement(anchor, np.array(facts.affine), self._load(Field, address))

    def brain_volume(self, scan: int) -> float:
        """Return the scan's brain volume in mm³, in its own space."""
        return self._record.scans[scan].brain_volume

    def label_volumes(self, scan: int) -> dict[str, dict[int, float]]:
        """Return the scan's label volumes in mm³, in its own space, by label set and value."""
        return {name: dict(pairs) for name, pairs in self._record.scans[scan].label_volumes.items()}

    def _load(self, kind: type[Value], address: Address) -> Value:
        file, *route = [address] if isinstance(address, str) else [address[0], "value", *address[1:]]
        stored = Stored.open(self.folder / str(file))
        tree = codec.subtree(stored.tree, route)
        migrate = _MIGRATIONS.get((self._record.format_version, kind))
        with stored.reader() as read:
            return codec.decode(kind, migrate(tree) if migrate else tree, read)


@lru_cache(1)
def _record_of(folder: Path, key: str) -> BuildRecord:
    """Read a record once for all tasks of a worker. It grows with the cohort, and so does their number."""
    return read_record(folder)
