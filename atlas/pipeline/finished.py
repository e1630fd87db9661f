"""A finished build as its work folder holds it: what the release, the report and exports are made from."""

import json
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch

from atlas.errors import InputError
from atlas.execution import codec, deferred, device
from atlas.execution.store import Stored
from atlas.geometry.field import Field, LazyFields
from atlas.geometry.grid import Grid
from atlas.groupwise.effects import Effects
from atlas.groupwise.growth import Growth
from atlas.groupwise.kernel import Kernel
from atlas.groupwise.placement import Placement
from atlas.groupwise.round import Round
from atlas.groupwise.template import Template
from atlas.io.cohort import Cohort, Scan
from atlas.pipeline import work_format_1
from atlas.recipe.model import Recipe
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings

FORMAT_VERSION = 2
FILE = "work/build.json"

Value = TypeVar("Value")

_FROM_FORMAT_1 = {
    Field: work_format_1.field,
    PreparedScan: work_format_1.scan,
    Template: work_format_1.template,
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
        record = _read(Path(folder))
        return cls(Path(folder).absolute(), record["key"])

    @cached_property
    def _record(self) -> dict[str, Any]:
        return _read(self.folder)

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder, "key": self.key}

    @cached_property
    def recipe(self) -> Recipe:
        """With the ages, resolution and driving channels that were used filled in. It holds private paths."""
        return Recipe.model_validate(self._record["recipe"])

    @cached_property
    def cohort(self) -> Cohort:
        facts = self._record["cohort"]
        names = {s: {int(v): name for v, name in table.items()} for s, table in facts["label_names"].items()}
        return Cohort(
            tuple(map(_scan, facts["scans"])), tuple(facts["channels"]), tuple(facts["label_sets"]), names
        )

    @cached_property
    def kernel(self) -> Kernel:
        facts = self._record["kernel"]
        arrays = {
            name: np.array(facts[name]) for name in ("ages", "counts", "subjects", "terms") if facts.get(name)
        }
        return Kernel(**facts | arrays)

    @property
    def device(self) -> torch.device:
        return device.current()

    @property
    def has_ages(self) -> bool:
        return self._record["has_ages"]

    @property
    def knots(self) -> tuple[float, ...]:
        """(0.0,) without ages."""
        return tuple(self._record["knots"])

    @property
    def drivers(self) -> dict[str, float]:
        """The columns that drove registration, with their weights. The first is an image."""
        return dict(self._record["drivers"])

    @property
    def settings(self) -> Settings:
        """How to register a new scan as the build registered its own."""
        return Settings(
            **self._record["settings"] | {"iterations": tuple(self._record["settings"]["iterations"])}
        )

    @property
    def grid(self) -> Grid:
        """The grid of every template."""
        return Grid.from_json(self._record["grid"])

    @property
    def rounds(self) -> list[Round]:
        """The rounds that were really run."""
        return [Round(**facts) for facts in self._record["rounds"]]

    @property
    def is_deformable(self) -> bool:
        return self.recipe.method != "affine" and self.recipe.rounds > 0

    @property
    def doubts(self) -> dict[str, list[str]]:
        """By scan ID, why the check of the input took a scan for faulty."""
        return self._record["doubts"]

    @property
    def warnings(self) -> list[str]:
        """What the check of the input noticed. These may name scans and paths."""
        return list(self._record["warnings"])

    @cached_property
    def growth(self) -> Growth:
        steps = LazyFields(len(self.knots) - 1, lambda step: self._load(Field, self._record["steps"][step]))
        return Growth(
            self.knots, np.array(self._record["log_stretches"]), np.array(self._record["centre"]), steps
        )

    @cached_property
    def effects(self) -> Effects:
        velocities = [
            LazyFields(len(row), partial(self._effect, knot))
            for knot, row in enumerate(self._record["velocity_effects"])
        ]
        return Effects(self.knots, np.array(self._record["stretch_effects"]), velocities)

    def _effect(self, knot: int, term: int) -> Field:
        return self._load(Field, self._record["velocity_effects"][knot][term])

    def template(self, knot: int) -> Template:
        return self._load(Template, self._record["templates"][knot])

    def prepared(self, scan: int) -> PreparedScan:
        return self._load(PreparedScan, self._record["scans"][scan]["prepared"])

    def placement(self, scan: int, age: float | None = None) -> Placement:
        """The scan's place in the atlas, for reaching the template at `age` (default: its own).

        Only the `independent` baseline, which registers a scan to each age, looks at `age`.
        """
        facts = self._record["scans"][scan]
        age = float(self.kernel.ages[scan]) if age is None else age
        anchor, address = min(facts["velocities"], key=lambda entry: abs(entry[0] - age))
        return Placement(anchor, np.array(facts["affine"]), self._load(Field, address))

    def brain_volume(self, scan: int) -> float:
        """In mm³, in the scan's own space."""
        return self._record["scans"][scan]["brain_volume"]

    def label_volumes(self, scan: int) -> dict[str, dict[int, float]]:
        """In mm³, in the scan's own space, by label set and value."""
        return {name: dict(pairs) for name, pairs in self._record["scans"][scan]["label_volumes"].items()}

    def _load(self, kind: type[Value], address: Any) -> Value:
        """An address is a work file and the route to the value within it; in format 1, the file alone."""
        if self._record["format_version"] == 1:
            stored = Stored.open(self.folder / address)
            return codec.decode(kind, _FROM_FORMAT_1[kind](stored.tree), stored.resolve)
        return deferred.read(kind, Stored.open(self.folder / address[0]), address[1:])


def _scan(facts: dict[str, Any]) -> Scan:
    facts = facts | {kind: {n: Path(p) for n, p in facts[kind].items()} for kind in ("images", "labels")}
    facts |= {name: Path(facts[name]) for name in ("mask", "ignore") if facts.get(name)}
    return Scan(**facts)


def _read(folder: Path) -> dict[str, Any]:
    try:
        record = json.loads((folder / FILE).read_text(encoding="utf-8"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError(
            f"{folder} holds no finished build: {FILE} is missing or damaged. "
            "Name the --out folder of `atlas build`, and run that command again if it was interrupted."
        ) from None
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder} was built by a newer version of atlas. Upgrade growth-atlas to open it.")
    return record
