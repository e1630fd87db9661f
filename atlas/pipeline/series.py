"""The stages of `atlas series`, in order. On a rerun, each skips the results that are already stored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlas.execution.deferred import defer, fetch
from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.pipeline.planning.series import SeriesPlan
from atlas.pipeline.preparation import Prepared
from atlas.registration.guides import channel_weights, choose_guides
from atlas.registration.scan import PreparedScan, only
from atlas.series import methods
from atlas.series.alignment import CommonSpace, align_visits
from atlas.series.model import Motion, SeriesSettings


@dataclass(frozen=True, eq=False)
class Solved:
    scans: list[PreparedScan]
    space: CommonSpace
    motion: Motion
    doubts: list[list[str]]  # by visit
    anatomy: str


def solve(runner: Runner, plan: SeriesPlan, settings: SeriesSettings, progress: Progress) -> Solved:
    """Repair and register the visits. Return them and the motion between them, on the CPU."""
    progress.phase(f"Aligning {len(plan.times)} visits", 0.1)
    prepared, space = _align(runner, plan)
    for note in prepared.notes():
        progress.note(note)
    doubts = [prepared.disagreement(n).doubts() for n in range(len(plan.times))]
    for visit, own in zip(plan.cohort.scans, doubts, strict=True):
        for doubt in own:
            progress.note(f"warning: scan {visit.id}: {doubt}")
    if prepared.anatomy == "head":
        progress.note("The visits show whole heads, so the mask and its volume are of the head.")
    progress.phase(f"Registering with {settings.method}", 0.6)
    guides = choose_guides(prepared.labels_in(plan.drivers), plan.recipe.registration.guides)
    driving = [only(scan, plan.drivers, guides) for scan in prepared.scans]
    weights = channel_weights(plan.drivers, guides)
    motion = defer(_estimate, "Registering", gpu=True)(driving, space, plan.times, weights, settings)
    return fetch(runner, Solved(prepared.scans, space, motion, doubts, prepared.anatomy))


def _align(runner: Runner, plan: SeriesPlan) -> tuple[Prepared, CommonSpace]:
    cohort, driver, times = plan.cohort, next(iter(plan.drivers)), np.array(plan.times)
    prepared = Prepared.of(runner, cohort, plan.recipe, driver, times)
    scans, search = (
        [only(scan, [driver]) for scan in prepared.scans],
        plan.recipe.registration.pose == "search",
    )
    return prepared, fetch(runner, defer(align_visits, "Aligning")(scans, plan.resolution, search=search))


def _estimate(
    scans: Sequence[PreparedScan],
    space: CommonSpace,
    times: Sequence[float],
    weights: tuple[float, ...],
    settings: SeriesSettings,
) -> Motion:
    return methods.estimate(space.series(scans, times, weights), settings)
