"""The stages of a build, in order. On a rerun, each stage skips the results that are already stored."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from atlas.analysis.model import FACE_WARNING
from atlas.errors import Doubt, Finding
from atlas.execution.deferred import defer, fetch, tasks_of
from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.groupwise.alignment import CohortLayout, Space
from atlas.groupwise.placement import Placement
from atlas.groupwise.round import Round, zero_velocity
from atlas.groupwise.state import AtlasState, Member, Membership
from atlas.pipeline.alignment import AffineGraph
from atlas.pipeline.anchoring import anchored
from atlas.pipeline.describe import describe
from atlas.pipeline.finishing import record_build
from atlas.pipeline.measuring import NormGraph
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.preparation import Prepared
from atlas.pipeline.publish import publish
from atlas.pipeline.reporting import write_reports
from atlas.pipeline.reviewing import acquisitions, review_results
from atlas.pipeline.rounds import RoundGraph
from atlas.pipeline.symmetry import SymmetricRoundGraph, pair_labels
from atlas.pipeline.templates import covariate_effects, final_templates, scan_units
from atlas.registration.guides import Guides, channel_weights, choose_guides
from atlas.registration.scan import PreparedScan, only


def run_stages(runner: Runner, plan: Plan, folder: Path, progress: Progress) -> None:
    """Build the planned atlas in `folder`: work files, report and release."""
    progress.phase("Preparing", 0.08)
    prepared = Prepared.of(runner, plan.cohort, plan.recipe, next(iter(plan.drivers)), plan.kernel.ages)
    findings = list(plan.findings)

    def warn(message: str) -> None:
        """Show a warning that arises during the build, and keep it for the report."""
        progress.note(message)
        findings.append(Finding("warning", message))

    if prepared.anatomy == "head":
        progress.note(f"warning: {FACE_WARNING} For an atlas of brains, give at least one scan a mask.")
    for n, scan in enumerate(plan.cohort.scans):
        for doubt in prepared.doubts(n):
            progress.note(message := f"warning: scan {scan.id}: {doubt}")
            findings.append(Doubt("warning", message.removeprefix("warning: "), (scan.id,), doubt))
    space = _align(runner, plan, prepared, progress, warn)
    scans, summaries = prepared.scans, prepared.summaries
    for note in prepared.notes():
        progress.note(note)
    partners = pair_labels(runner, plan, scans, summaries, space, warn)
    guides = choose_guides(prepared.labels_in(plan.drivers), plan.recipe.registration.guides, partners)
    state = _initial_state(plan, [only(scan, plan.drivers, guides) for scan in scans], space)
    state, history = _deform(runner, plan, state, space, guides, progress, warn)
    plan = replace(plan, findings=tuple(findings))

    progress.phase("Templates", 0.12)
    effects = covariate_effects(plan, state)
    templates = final_templates(plan, scans, summaries, state, space, partners, effects)
    acquired = acquisitions(
        [only(scan, list(plan.drivers)[:1]) for scan in scans], [s.id for s in plan.cohort.scans]
    )
    runner.compute(tasks_of([templates, state, effects, acquired]))
    finished = record_build(
        runner, plan, folder, prepared, state, effects, templates, history, space.released
    )

    progress.phase("Norms", 0.1)
    norms = NormGraph(finished, prepared, scan_units(plan, summaries), state, templates, effects)
    # The reviews keep the workers busy while the few, long probes run.
    _, (views, reviews) = fetch(
        runner, (norms.probes, review_results(finished, scans, acquired, state, templates))
    )
    measured = norms.measured(runner)
    runner.prune(tasks_of([templates, state, effects]), final=True)

    progress.phase("Report", 0.01)
    volumes = np.array([view.volumes(measured.model) for view in views])
    model = describe(finished, measured, [review.signs for review in reviews], volumes)
    shareable = write_reports(finished, model, measured, views, reviews, progress)
    progress.phase("Release", 0.05)
    publish(runner, finished, model, {"report.html": shareable}, progress)


def _align(
    runner: Runner, plan: Plan, prepared: Prepared, progress: Progress, warn: Callable[[str], None]
) -> Space:
    layout = CohortLayout(plan.kernel, prepared.summaries, prepared.seed(plan.kernel.ages))
    graph = AffineGraph(runner, plan, layout, [each.preview for each in prepared.surveyed])
    progress.phase("Affine 1 of 2", 0.01)
    frame = graph.to_seed()
    progress.phase("Affine 2 of 2", 0.03)
    frame = graph.to_each_other(frame) if plan.recipe.method == "pairwise" else graph.to_means(frame)
    return graph.space(frame, warn)


def _initial_state(plan: Plan, scans: Sequence[PreparedScan], space: Space) -> AtlasState:
    """Return the state after affine alignment: zero velocities, and no templates yet."""
    per_knot = plan.recipe.method in ("independent", "pairwise")
    membership = (Membership.at_every_knot if per_knot else Membership.at_own_ages)(plan.kernel, plan.knots)
    zero = defer(zero_velocity, "Averaging")(space.working)
    members = [
        Member(scans[n], Placement(age, space.affines[n], zero))
        for n, age in zip(membership.scans, membership.ages, strict=True)
    ]
    return AtlasState(members, membership, replace(space.size, steps=[zero] * (len(plan.knots) - 1)), [])


def _deform(
    runner: Runner,
    plan: Plan,
    state: AtlasState,
    space: Space,
    guides: Guides,
    progress: Progress,
    warn: Callable[[str], None],
) -> tuple[AtlasState, list[Round]]:
    """Run the deformable part of the recipe's method. Return the new state and each round's figures."""
    recipe, history = plan.recipe, list[Round]()
    if recipe.method == "affine" or recipe.rounds == 0:
        return state, history
    names = [f"scan {plan.cohort.scans[n].id}" for n in state.membership.scans]
    kind = SymmetricRoundGraph if recipe.template.symmetric else RoundGraph
    graph = kind(space.working, channel_weights(plan.drivers, guides), names)
    cold = plan.schedule.from_scratch(recipe.rounds - 1)
    if recipe.method == "pairwise":
        progress.phase("All pairs", 0.6)
        state = graph.pairwise(state, cold, recipe.pairwise.mean)
        runner.compute(tasks_of(state))
    else:
        state, history = _iterate(runner, plan, graph, state, progress)
    if recipe.method != "groupwise":  # these have no growth of their own, but their release needs it
        state = graph.grown(state, cold, recipe.growth.method, warm=False)
    return anchored(runner, plan, graph, state, warn), history


def _iterate(
    runner: Runner, plan: Plan, graph: RoundGraph, state: AtlasState, progress: Progress
) -> tuple[AtlasState, list[Round]]:
    recipe, history = plan.recipe, []
    growth = recipe.growth.method if recipe.method == "groupwise" else "residual"
    scans = [member.scan for member in state.members]
    spent = tasks_of([])  # only velocities of this run: a finished build may still refer to others
    for index in range(recipe.rounds):
        progress.phase(f"Round {index + 1} of {recipe.rounds}", 0.6 / recipe.rounds)
        level = graph.halved(plan.schedule.halvings(index, graph.grid))
        state = level.on_grid(state, scans)  # on the last round's grid, no new task
        state, figures = level.next(state, plan.schedule.settings(index), growth, warm=index > 0)
        if not all(map(runner.has, tasks_of(figures))):
            runner.compute(tasks_of([figures, state]), spent)
            spent = tasks_of([member.placement for member in state.members])
            runner.prune(tasks_of([state, scans]))
        history.append(fetch(runner, figures))
        if plan.schedule.has_converged(index, change := history[-1].change, recipe.tolerance):
            progress.note(f"Converged after round {index + 1}: the templates changed by {change:.2%}.")
            break
    return graph.on_grid(state, scans), history
