"""The stages of a build, in order. Run again, each finds what is already stored and skips it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from atlas.errors import Finding
from atlas.execution.deferred import defer, fetch, input_file, tasks_of
from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.groupwise.alignment import CohortLayout, Space
from atlas.groupwise.frame import choose_seed
from atlas.groupwise.placement import Placement
from atlas.groupwise.round import Round, no_motion
from atlas.groupwise.state import AtlasState, Member, Membership
from atlas.groupwise.survey import Summary, Surveyed, survey
from atlas.io.cohort import Scan
from atlas.io.scans import read_scan
from atlas.pipeline.alignment import AffineGraph
from atlas.pipeline.anchoring import anchored
from atlas.pipeline.finishing import record_build
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.publish import publish
from atlas.pipeline.reporting import write_reports
from atlas.pipeline.rounds import RoundGraph
from atlas.pipeline.symmetry import SymmetricRoundGraph, pair_labels
from atlas.pipeline.templates import final_templates
from atlas.registration.scan import only


def run_stages(runner: Runner, plan: Plan, folder: Path, progress: Progress) -> None:
    progress.phase("Reading", 0.04)
    quantitative = plan.recipe.template.quantitative(plan.cohort.channels)
    surveyed = [_surveyed(scan, next(iter(plan.drivers)), quantitative) for scan in plan.cohort.scans]
    scans, summaries = [each.scan for each in surveyed], fetch(runner, [each.summary for each in surveyed])

    findings = list(plan.findings)

    def warn(message: str) -> None:
        """Say what only the registered scans could show, and keep it for the report."""
        progress.note(message)
        findings.append(Finding("warning", message))

    space = _align(runner, plan, surveyed, summaries, progress, warn)
    partners = pair_labels(runner, plan, scans, summaries, space, warn)
    state, history = _deform(runner, plan, _initial_state(plan, surveyed, space), space, progress, warn)
    plan = replace(plan, findings=tuple(findings))

    progress.phase("Templates", 0.12)
    templates = final_templates(plan, scans, summaries, state, space.released, partners)
    runner.compute(tasks_of([templates, state]))
    finished = record_build(runner, plan, folder, scans, summaries, state, templates, history, space.released)
    runner.prune(tasks_of([templates, state]), final=True)

    progress.phase("Report", 0.03)
    shareable = write_reports(runner, finished)
    progress.phase("Release", 0.05)
    publish(runner, finished, {"report.html": shareable}, progress)


def _surveyed(scan: Scan, driver: str, quantitative: Sequence[str]) -> Surveyed:
    images = {name: input_file(scan.images[name]) for name in sorted(scan.images, key=lambda n: n != driver)}
    labels = {name: input_file(path) for name, path in scan.labels.items()}
    read = defer(_read, "Reading scans", label=f"scan {scan.id}", io=True)
    return read(
        images,
        scan.mask and input_file(scan.mask),
        labels,
        scan.background,
        scan.ignore and input_file(scan.ignore),
        quantitative,
    )


def _read(
    images: Mapping[str, Path],
    mask: Path | None,
    labels: Mapping[str, Path],
    background: Mapping[str, Sequence[int]],
    ignore: Path | None,
    quantitative: Sequence[str],
) -> Surveyed:
    return survey(read_scan(images, mask, labels, background, ignore, quantitative))


def _align(
    runner: Runner,
    plan: Plan,
    surveyed: Sequence[Surveyed],
    summaries: Sequence[Summary],
    progress: Progress,
    warn: Callable[[str], None],
) -> Space:
    seed = choose_seed(plan.kernel.ages, np.array([summary.signature for summary in summaries]))
    layout = CohortLayout(plan.kernel, summaries, seed)
    graph = AffineGraph(runner, plan, layout, [each.preview for each in surveyed])
    progress.phase("Affine 1 of 2", 0.03)
    frame = graph.to_seed()
    progress.phase("Affine 2 of 2", 0.05)
    return graph.space(
        graph.to_each_other(frame) if plan.recipe.method == "pairwise" else graph.to_means(frame), warn
    )


def _initial_state(plan: Plan, surveyed: Sequence[Surveyed], space: Space) -> AtlasState:
    """The atlas of affine alignment alone, without templates yet."""
    per_knot = plan.recipe.method in ("independent", "pairwise")
    membership = (Membership.at_every_knot if per_knot else Membership.at_own_ages)(plan.kernel, plan.knots)
    still = defer(no_motion, "Averaging")(space.working)
    members = [
        Member(
            only(surveyed[n].scan, plan.drivers, plan.cohort.label_sets),
            Placement(age, space.affines[n], still),
        )
        for n, age in zip(membership.scans, membership.ages, strict=True)
    ]
    return AtlasState(members, membership, replace(space.size, steps=[still] * (len(plan.knots) - 1)), [])


def _deform(
    runner: Runner,
    plan: Plan,
    state: AtlasState,
    space: Space,
    progress: Progress,
    warn: Callable[[str], None],
) -> tuple[AtlasState, list[Round]]:
    recipe, history = plan.recipe, list[Round]()
    if recipe.method == "affine" or recipe.rounds == 0:
        return state, history
    names = [f"scan {plan.cohort.scans[n].id}" for n in state.membership.scans]
    kind = SymmetricRoundGraph if recipe.template.symmetric else RoundGraph
    graph = kind(space.working, tuple(plan.drivers.values()), names)
    cold = plan.schedule.from_scratch(recipe.rounds - 1)
    if recipe.method == "pairwise":
        progress.phase("All pairs", 0.68)
        state = graph.pairwise(state, cold, recipe.pairwise.mean)
        runner.compute(tasks_of(state))
    else:
        state, history = _iterate(runner, plan, graph, graph.averaged(state), progress)
    if recipe.method != "groupwise":  # these have no growth of their own, but their release needs it
        state = graph.grown(state, cold, recipe.growth.method, warm=False)
    return anchored(runner, plan, graph, state, warn), history


def _iterate(
    runner: Runner, plan: Plan, graph: RoundGraph, state: AtlasState, progress: Progress
) -> tuple[AtlasState, list[Round]]:
    recipe, history = plan.recipe, []
    growth = recipe.growth.method if recipe.method == "groupwise" else "residual"
    for index in range(recipe.rounds):
        progress.phase(f"Round {index + 1} of {recipe.rounds}", 0.68 / recipe.rounds)
        state, figures = graph.next(state, plan.schedule.settings(index), growth, warm=index > 0)
        if not all(map(runner.has, tasks_of(figures))):
            runner.compute(tasks_of([figures, state]))
            runner.prune(tasks_of(state))
        history.append(fetch(runner, figures))
        if plan.schedule.has_converged(index, change := history[-1].change, recipe.tolerance):
            progress.note(f"Converged after round {index + 1}: the templates changed by {change:.2%}.")
            break
    return state, history
