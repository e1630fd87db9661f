"""The schema of `work/build.json`, the record of a finished build."""

import json
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from atlas.analysis.model import Anatomy
from atlas.errors import InputError
from atlas.groupwise.round import Round
from atlas.io.cohort.model import Cohort, Scan
from atlas.recipe.model import Recipe
from atlas.registration.settings import Settings

FORMAT_VERSION = 4
FILE = "work/build.json"

Address = list[str | int] | str  # a work file and the route to a value within it; in format 1, the file alone
Matrix = list[list[float]]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True)


class KernelRecord(_Part):
    """The fields of `Kernel`."""

    ages: list[float]
    counts: list[float]
    subjects: list[int]
    step: float
    target: float
    listed: tuple[list[float], list[float]] | None
    local_linear: bool
    curved: bool = False
    terms: Matrix | None = None


class ScanRecord(_Part):
    """One scan's results. Volumes are in mm³, in the scan's own space."""

    prepared: Address
    affine: Matrix
    velocities: list[tuple[float, Address]]  # by the age at which the scan is placed
    brain_volume: float
    label_volumes: dict[str, list[tuple[int, float]]]


class _Version(_Part):
    format_version: int = FORMAT_VERSION


class BuildRecord(_Version):
    """The whole record. Fields that an earlier format lacks have defaults."""

    key: str = ""  # changes whenever any result does
    recipe: Recipe
    cohort: Cohort
    kernel: KernelRecord
    has_ages: bool
    anatomy: Anatomy = "brain"
    knots: tuple[float, ...]
    drivers: list[tuple[str, float]]
    settings: Settings
    grid: dict[str, Any]
    rounds: list[Round]
    warnings: list[str]
    doubts: dict[str, list[str]] = {}  # by scan ID
    log_stretches: list[Matrix]
    centre: list[float]
    steps: list[Address]
    stretch_effects: list[list[Matrix]] = []
    velocity_effects: list[list[Address]] = []
    templates: list[Address]
    scans: list[ScanRecord]  # of `cohort`, and then of those that were `left_out`
    left_out: list[Scan] = []


def read_record(folder: Path) -> BuildRecord:
    try:
        content = json.loads((folder / FILE).read_text(encoding="utf-8"))  # paths need not be valid Unicode
        if _Version.model_validate(content).format_version <= FORMAT_VERSION:
            return BuildRecord.model_validate(content)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError(
            f"{folder} holds no finished build: {FILE} is missing or damaged. "
            "Name the --out folder of `atlas build`, and run that command again if it was interrupted."
        ) from None
    raise InputError(f"{folder} was built by a newer version of atlas. Upgrade atlas to open it.")
