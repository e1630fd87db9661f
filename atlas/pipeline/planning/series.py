"""Checks the input of `atlas series`, and plans its visits and outputs."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from atlas.errors import Finding, InputError
from atlas.execution.resources import available_memory
from atlas.geometry.grid import Grid
from atlas.io.cohort.inspection import inspect_files, open_files
from atlas.io.cohort.model import Cohort, Scan
from atlas.io.files import caseless, file_stem
from atlas.io.text.ages import parse_age
from atlas.io.text.strings import listing
from atlas.pipeline.planning import footprint
from atlas.pipeline.planning.cohort import choose_drivers, recipe_cohort
from atlas.recipe.model import Recipe
from atlas.recipe.reading import load_recipe

# The similarities that each method allows, its default first.
SIMILARITIES = {"muster": ("silncc", "lncc"), "demons": ("lncc", "ssd", "rc"), "growth": ("ssd",)}
PRIORS = ("none", "uniform", "adaptive")  # the default first
RECIPE_KEYS = (
    "age_column",
    "age_unit",
    "anatomy",
    "cohort",
    "exclude",
    "labels",
    "preprocess",
    "registration.channels",
    "registration.guides",
    "registration.pose",
    "resolution",
    "select",
    "template.normalisation",
)
BYTES_PER_VISIT_VOXEL = 70  # of the largest brain's bounding box


@dataclass(frozen=True)
class SeriesPlan:
    cohort: Cohort  # sorted by age and ID
    times: tuple[float, ...]  # the scans' ages
    grids: tuple[Grid, ...]  # of each scan's first driver, as stored
    drivers: dict[str, float]
    resolution: float  # mm
    between: tuple[float, ...]  # the ages of the images between visits
    warnings: tuple[str, ...]
    recipe: Recipe
    memory: int  # bytes

    def links(self) -> list[tuple[int, int]]:
        """The pairs of visits that get a transform: consecutive ones, and the first with each later one."""
        visits = range(len(self.times))
        return sorted({*pairwise(visits), *((0, visit) for visit in visits[1:])})


def link_name(source: Scan, target: Scan) -> str:
    return f"{file_stem(source.id)}_to_{file_stem(target.id)}.nii.gz"


def option_problems(
    method: str, similarity: str | None, prior: str | None, smoothness: float
) -> Iterator[str]:
    if method not in SIMILARITIES:
        yield f"The method must be one of {', '.join(SIMILARITIES)}, not {method!r}."
    elif similarity not in (None, *SIMILARITIES[method]):
        yield f"The similarity of {method} must be {' or '.join(SIMILARITIES[method])}, not {similarity!r}."
    if prior not in (None, *PRIORS):
        yield f"The prior must be one of {', '.join(PRIORS)}, not {prior!r}."
    elif prior is not None and method != "demons":
        yield "Only the method demons takes a prior. Choose that method, or leave the prior out."
    if not 0 < smoothness < math.inf:
        yield f"The smoothness must be a positive number, not {smoothness}."


def plan_series(
    table: Path | str, ages: Sequence[float | str] | None, settings: Mapping[str, Any], problems: list[str]
) -> SeriesPlan:
    """Plan a series, or raise InputError with the given `problems` and all that are found here."""
    findings = [Finding("error", problem) for problem in (*problems, *_foreign_keys(settings))]
    try:
        plan = _plan(table, ages, settings, findings)
    except InputError as error:
        raise InputError(*_messages(findings, "error"), *error.args) from error
    if errors := _messages(findings, "error"):
        raise InputError(*errors)
    return plan


def _plan(
    table: Path | str,
    ages: Sequence[float | str] | None,
    settings: Mapping[str, Any],
    findings: list[Finding],
) -> SeriesPlan:
    recipe, problems = load_recipe(table, settings)
    findings += [Finding("error", problem) for problem in problems]
    recipe, cohort = recipe_cohort(recipe, findings)
    drivers = choose_drivers(recipe, cohort, findings)
    driver, (files, faults) = next(iter(drivers)), open_files(cohort)
    findings += [*faults, *_about_visits(table, cohort)]
    times = tuple(scan.age for scan in cohort.scans if scan.age is not None)
    between = _between(ages, times, cohort.age_unit, findings)
    grids = tuple(files[scan.id, driver].grid for scan in cohort.scans if (scan.id, driver) in files)
    if not grids:
        raise InputError()
    resolution = recipe.resolution or footprint.default_resolution(grids)
    memory = _require_fit(footprint.least_shape(grids, resolution), resolution, len(grids))
    boxes, faults = inspect_files(files, driver)
    findings += faults
    if boxes:
        shape = footprint.box_shape(boxes.values(), resolution)
        memory = _require_fit(shape, resolution, len(grids))
        if sorted(shape)[1] < 8:
            raise InputError(
                f"At {resolution:g} mm the anatomy is too few voxels across. Set a finer `resolution`."
            )
    plan = SeriesPlan(
        cohort, times, grids, drivers, resolution, between, _messages(findings, "warning"), recipe, memory
    )
    findings += _name_clashes(plan)
    return plan


def _messages(findings: Sequence[Finding], severity: str) -> tuple[str, ...]:
    return tuple(finding.message for finding in findings if finding.severity == severity)


def _foreign_keys(settings: Mapping[str, Any]) -> Iterator[str]:
    for key in settings:
        if not any(f"{key}.".startswith(f"{known}.") for known in RECIPE_KEYS):
            yield f"`{key}` is not a setting of a series. These are: {', '.join(RECIPE_KEYS)}."


def _about_visits(table: Path | str, cohort: Cohort) -> Iterator[Finding]:
    if len(cohort.scans) < 2:
        yield Finding("error", f"{table}: a series needs at least two scans, but there is only one.")
    if all(scan.age is None for scan in cohort.scans):
        yield Finding("error", f"{table}: a series needs the time of each scan. Add an `age` column.")
    if len(people := sorted({scan.subject for scan in cohort.scans if scan.subject})) > 1:
        remedy = f"To follow one, set select.subject={people[0]}."
        yield Finding("warning", f"The scans of {len(people)} subjects are treated as one series. {remedy}")
    for a, b in pairwise(cohort.scans):
        if a.age is not None and a.age == b.age:
            outcome = "They are taken in that order, and there is no rate of change between them."
            yield Finding("warning", f"{a.id} and {b.id} have the same age. {outcome}")


def _between(
    ages: Sequence[float | str] | None, times: Sequence[float], unit: str, findings: list[Finding]
) -> tuple[float, ...]:
    """Return the ages of the interpolated images: those asked for, or the midpoints between visits."""
    if ages is None:
        return tuple((a + b) / 2 for a, b in pairwise(times) if a < b)
    wanted = set()
    for age in ages:
        try:
            wanted.add(parse_age(age, unit))
        except InputError as error:
            findings.append(Finding("error", str(error)))
    if times and (outside := [f"{a:g}" for a in sorted(wanted) if not times[0] <= a <= times[-1]]):
        span = f"{times[0]:g} to {times[-1]:g} {unit}"
        findings.append(
            Finding("error", f"The series spans {span}: there is no image at {listing(outside)}.")
        )
    elif times and wanted and times[0] == times[-1]:
        findings.append(Finding("error", "All scans have one age, so there are no images between them."))
    return tuple(sorted(wanted))


def _require_fit(shape: tuple[int, ...], resolution: float, visits: int) -> int:
    """Return the bytes of memory that the series needs. Raise InputError if they are not free."""
    needed = footprint.WORKER_PER_VOXEL + BYTES_PER_VISIT_VOXEL * visits
    needed, available = needed * math.prod(shape), available_memory()
    if needed > available:
        raise InputError(
            f"At {resolution:g} mm, {visits} visits need about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:.1f} GB are free. Set a coarser `resolution`, or use fewer visits."
        )
    return needed


def _name_clashes(plan: SeriesPlan) -> Iterator[Finding]:
    scans = plan.cohort.scans
    pairs = {ends for a, b in plan.links() for ends in ((a, b), (b, a))}
    for name, count in Counter(caseless(link_name(scans[a], scans[b])) for a, b in pairs).items():
        if count > 1:
            yield Finding("error", f"Two transforms would both be named {name}. Change an ID.")
