"""The plan of a build: the input as read, with every default filled in."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from atlas.analysis.model import Model
from atlas.errors import Finding, InputError
from atlas.execution.resources import available_memory
from atlas.geometry.grid import Grid
from atlas.groupwise.kernel import Kernel
from atlas.groupwise.schedule import Schedule
from atlas.io.cohort.inspection import Files, image_contents, inspect_files, open_files
from atlas.io.cohort.model import Cohort
from atlas.io.images.headers import open_image
from atlas.io.text.strings import encoding_notes
from atlas.pipeline.planning import duration, footprint
from atlas.pipeline.planning.ages import odd_sizes, plan_ages
from atlas.pipeline.planning.cohort import choose_drivers, recipe_cohort, with_scans
from atlas.pipeline.planning.columns import absent_columns
from atlas.pipeline.planning.covariates import with_covariates
from atlas.pipeline.planning.space import adopt_space, check_geometry
from atlas.recipe.model import Recipe
from atlas.recipe.reading import load_recipe


@dataclass(frozen=True)
class Plan:
    recipe: Recipe  # as given, but with absolute paths, and the table's age unit and column spelling
    cohort: Cohort  # sorted by age and ID, so that the order of rows cannot matter
    kernel: Kernel  # in the cohort's order; every age is 0 in a cohort without ages
    knots: tuple[float, ...]  # increasing; (0.0,) in a cohort without ages
    has_ages: bool
    resolution: float  # mm
    drivers: dict[str, float]  # the columns that drive registration, with weights; an image comes first
    worker_memory: int  # estimated peak, in bytes
    findings: tuple[Finding, ...]  # warnings and notes
    scan_grids: tuple[Grid, ...]  # of the first driver, in the cohort's order
    shape: tuple[int, ...]  # estimated: the voxels of the largest brain's bounding box
    disk: int  # estimated, in bytes
    core_seconds: float  # estimated
    earlier: Model | None = None  # of the release that the recipe's `space` names

    @property
    def schedule(self) -> Schedule:
        return self.recipe.registration.suited(self.resolution, self.shape).schedule(self.resolution)

    @property
    def is_deformable(self) -> bool:
        return self.recipe.method != "affine" and self.recipe.rounds > 0


def without(plan: Plan, ids: Collection[str]) -> Plan:
    """The plan as if the recipe had excluded these scans, with the same estimates of time and space."""
    kept = [n for n, scan in enumerate(plan.cohort.scans) if scan.id not in ids]
    cohort = with_scans(plan.cohort, [plan.cohort.scans[n] for n in kept])
    grids, (kernel, knots, support) = tuple(plan.scan_grids[n] for n in kept), plan_ages(cohort, plan.recipe)
    stale = plan_ages(plan.cohort, plan.recipe)[2]
    return replace(
        plan,
        cohort=cohort,
        kernel=with_covariates(kernel, cohort, plan.recipe),
        knots=knots,
        resolution=plan.recipe.resolution or footprint.default_resolution(grids),
        findings=(*(finding for finding in plan.findings if finding not in stale), *support),
        scan_grids=grids,
    )


def make_plan(source: Path | str, settings: Mapping[str, Any] | None = None, *, remote: bool = False) -> Plan:
    """Plan a build from a recipe, table or BIDS folder, or raise InputError with every problem.

    `remote` says that the work runs elsewhere, so that local memory sets no limit.
    """
    plan, findings = draft_plan(source, settings, remote=remote)
    if plan is None:
        raise InputError(*(finding.message for finding in findings if finding.severity == "error"))
    return plan


def draft_plan(
    source: Path | str, settings: Mapping[str, Any] | None = None, *, remote: bool = False
) -> tuple[Plan | None, list[Finding]]:
    """Return the plan, or None if there are errors, together with all findings."""
    findings: list[Finding] = []
    plan = None
    with _collecting(findings):
        recipe, problems = load_recipe(source, settings)
        findings += [Finding("error", problem) for problem in problems]
        if Path(source).suffix.lower() == ".toml" and Path(source).is_file():
            findings += encoding_notes(Path(source))
        findings += _contradictions(recipe)
        with _collecting(findings):
            _check_reference(recipe, findings)
        plan = _plan(recipe, remote or recipe.cluster.queue is not None, findings)
    return plan, findings


@contextmanager
def _collecting(findings: list[Finding]) -> Iterator[None]:
    """Turn an InputError into findings, so that the checks after this block still run."""
    try:
        yield
    except InputError as error:
        findings += [Finding("error", problem) for problem in error.args]


def _plan(recipe: Recipe, remote: bool, findings: list[Finding]) -> Plan | None:
    recipe, cohort = recipe_cohort(recipe, findings)
    drivers = choose_drivers(recipe, cohort, findings)
    has_ages = cohort.scans[0].age is not None
    earlier = None
    with _collecting(findings):
        recipe, earlier = adopt_space(recipe, cohort, next(iter(drivers)), findings)
    with _collecting(findings):
        dated = tuple(scan for scan in cohort.scans if (scan.age is not None) == has_ages)
        kernel, knots, support = plan_ages(replace(cohort, scans=dated), recipe)
        findings += support
        kernel = with_covariates(kernel, replace(cohort, scans=dated), recipe)
    files, faults = open_files(cohort)
    findings += faults
    driver = next(iter(drivers))
    grids = tuple(files[scan.id, driver].grid for scan in cohort.scans if (scan.id, driver) in files)
    if not grids:
        return None
    findings += check_geometry(recipe, earlier, grids)
    resolution = recipe.resolution or footprint.default_resolution(grids)
    shape, memory, boxes = _measure(files, driver, resolution, remote, findings)
    if any(finding.severity == "error" for finding in findings):
        return None
    findings += odd_sizes(cohort, kernel, boxes)
    findings += absent_columns(recipe, kernel, cohort, drivers, knots)
    return Plan(
        recipe=recipe,
        cohort=cohort,
        kernel=kernel,
        knots=knots,
        has_ages=has_ages,
        resolution=resolution,
        drivers=drivers,
        worker_memory=memory,
        findings=tuple(findings),
        scan_grids=grids,
        shape=shape,
        disk=footprint.disk_space(shape, cohort, len(knots)),
        core_seconds=duration.core_seconds(
            recipe, cohort, kernel, knots, shape, resolution, (h.grid for h in files.values())
        ),
        earlier=earlier,
    )


def _measure(
    files: Files, driver: str, resolution: float, remote: bool, findings: list[Finding]
) -> tuple[tuple[int, ...], int, dict[str, Grid]]:
    """Estimate the atlas's shape and a worker's memory in bytes. Add a box around each scan's anatomy.

    A build that is too large is refused from the headers alone if possible, before any voxels are read.
    """
    available = None if remote else available_memory()

    def fitting(shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
        needed = footprint.worker_memory(shape, (header.grid for header in files.values()))
        footprint.require_fit(shape, resolution, needed, available)
        return shape, needed

    views = [header.grid for (_, column), header in files.items() if column == driver]
    least = fitting(footprint.least_shape(views, resolution))
    boxes, faults = inspect_files(files, driver)
    findings += faults
    if any(fault.severity == "error" for fault in faults) or not boxes:
        return *least, boxes
    shape = footprint.box_shape(boxes.values(), resolution)
    if sorted(shape)[1] < 4:
        raise InputError(
            f"At {resolution:g} mm the anatomy is a few voxels across. Set a finer `resolution`."
        )
    shape, needed = fitting(shape)
    if available is not None and needed > available:
        findings.append(Finding("warning", footprint.shortage(shape, resolution, needed, available)))
    return shape, needed, boxes


def _contradictions(recipe: Recipe) -> Iterator[Finding]:
    """Yield the problems of a recipe that the types of its keys cannot catch."""
    if not recipe.name.strip():
        yield Finding("error", "`name` is empty. Give the atlas a name, or remove the key.")
    if recipe.ages and len(set(recipe.ages)) < len(recipe.ages):
        yield Finding("error", "`ages` lists an age twice. List each once, with a decimal point if any.")
    if recipe.kernel.sigma is not None and recipe.kernel.effective_size is not None:
        yield Finding("warning", "`kernel.sigma` fixes the width, so `kernel.effective_size` is not used.")


def _check_reference(recipe: Recipe, findings: list[Finding]) -> None:
    if recipe.reference is None:
        return
    try:
        header = open_image(recipe.reference)
        image_contents(header)
    except InputError as error:
        raise InputError(f"`reference`: {error}") from error
    findings += [Finding("warning", f"{header.name}: {doubt}") for doubt in header.doubts]
