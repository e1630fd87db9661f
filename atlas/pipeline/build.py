"""The stages of a build, in order. On a rerun, each stage skips the results that are already stored."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from atlas.analysis.model import FACE_WARNING
from atlas.analysis.scan.verdict import Verdict
from atlas.errors import Finding
from atlas.execution.deferred import defer, fetch, tasks_of
from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.groupwise.alignment import CohortLayout, Space
from atlas.groupwise.frame import Frame
from atlas.groupwise.options.covariates import Effects
from atlas.groupwise.placement import Placement
from atlas.groupwise.round import Round, zero_velocity
from atlas.groupwise.state import AtlasState, Member, Membership
from atlas.groupwise.template import Template
from atlas.io.text.strings import listing
from atlas.pipeline.alignment import AffineGraph
from atlas.pipeline.anchoring import anchored
from atlas.pipeline.measuring import NormGraph
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.preparation import Prepared
from atlas.pipeline.quality_control import acquisitions, review_results
from atlas.pipeline.release_model import describe
from atlas.pipeline.release_writing import publish
from atlas.pipeline.report_writing import write_reports
from atlas.pipeline.roster import Roster, Start
from atlas.pipeline.rounds import RoundGraph
from atlas.pipeline.symmetry import SymmetricRoundGraph, pair_labels
from atlas.pipeline.templates import covariate_effects, final_templates, scan_units
from atlas.pipeline.verdicts import Assessed, assess_members, assess_tries, early_suspects, fresh_tries
from atlas.pipeline.work.recording import record_build, record_left_out
from atlas.registration.guides import Guides, channel_weights, choose_guides
from atlas.registration.scan import PreparedScan, only
from atlas.report.views import TemplateView


@dataclass(frozen=True, eq=False)
class _Draft:
    """An atlas of one roster's scans. Its volumes are placeholders."""

    plan: Plan
    prepared: Prepared
    space: Space
    state: AtlasState
    history: list[Round]
    effects: Effects
    templates: list[Template]

    def recorded(self, runner: Runner, folder: Path, also: object = ()) -> NormGraph:
        """Compute the atlas and write its record. Return the graph that measures it."""
        plan, prepared, state, templates = self.plan, self.prepared, self.state, self.templates
        runner.compute(tasks_of([templates, state, self.effects, also]))
        finished = record_build(
            runner, plan, folder, prepared, state, self.effects, templates, self.history, self.space.released
        )
        return NormGraph(
            finished, prepared, scan_units(plan, prepared.summaries), state, templates, self.effects
        )


def run_stages(runner: Runner, plan: Plan, folder: Path, progress: Progress) -> None:
    """Build the planned atlas in `folder`: work files, report and release.

    Whenever a scan is set aside or readmitted, the build starts again, so that a poor fit leaves no trace.
    """
    note, failures = cache(progress.note), dict[str, Verdict]()  # each note is shown once
    roster: Roster | None = Roster.of(plan)
    while roster:
        roster = _attempt(runner, roster, failures, folder, progress, note)


def _attempt(
    runner: Runner,
    roster: Roster,
    failures: dict[str, Verdict],
    folder: Path,
    progress: Progress,
    note: Callable[[str], None],
) -> Roster | None:
    """Build the atlas of a roster to its end, or return a better roster. Poor members join `failures`."""
    plan, findings = roster.plan, list(roster.plan.findings)

    def warn(message: str) -> None:
        """Show a warning that arises during the build, and keep it for the report."""
        note(message)
        findings.append(Finding("warning", message))

    prepared = _prepare(runner, plan, progress, note)
    graph, frame = _align(runner, roster, prepared, progress)
    suspects = [id for id in early_suspects(plan, prepared, frame.affines) if id not in roster.readmitted]
    if suspects and (fewer := roster.setting_aside(suspects)):
        note(f"Unlike the others, and set aside until there is an atlas to try: {listing(suspects)}.")
        return fewer
    draft = _draft(runner, plan, prepared, graph.space(frame, warn), progress, warn)
    draft = replace(draft, plan=replace(plan, findings=tuple(findings)))
    norms, views, members = _assess(runner, draft, roster.readmitted, folder, progress)
    poor = {member.scan.id: member.verdict for member in members if member.verdict.poor_fit}
    failures |= poor
    if poor and (fewer := roster.setting_aside(poor)):
        note(f"Building again without the poor fits: {listing(poor)}.")
        return fewer
    if poor and roster.aside:
        return roster.keeping_all()

    norms = norms or draft.recorded(runner, folder)
    tries = fresh_tries(roster, norms)
    left_out, affines = assess_tries(runner, roster, members, tries), {m.scan.id: m.affine for m in members}
    passed = [each for each in left_out if not each.verdict.poor_fit]
    if starts := {e.scan.id: Start(e.affine, affines) for e in passed if e.scan.id not in roster.readmitted}:
        note(f"Building again with those that fit at a fresh try: {listing(starts)}.")
        return roster.readmitting(starts)
    left_out = [
        replace(each, verdict=failures[each.scan.id]) if each in passed else each for each in left_out
    ]

    measured = norms.measured(runner)
    finished = record_left_out(runner, norms.finished, left_out, tries) if tries else norms.finished
    runner.prune(tasks_of([draft.templates, draft.state, draft.effects, tries]), final=True)
    progress.phase("Report", 0.01)
    volumes = np.array([view.volumes(measured.model) for view in views])
    model = describe(finished, measured, [member.review.signs for member in members], volumes)
    shareable = write_reports(finished, roster.whole, model, measured, views, members, left_out, progress)
    progress.phase("Release", 0.05)
    publish(runner, finished, model, {"report.html": shareable}, progress)
    return None


def _prepare(runner: Runner, plan: Plan, progress: Progress, note: Callable[[str], None]) -> Prepared:
    progress.phase("Preparing", 0.08)
    prepared = Prepared.of(runner, plan.cohort, plan.recipe, next(iter(plan.drivers)), plan.kernel.ages)
    if prepared.anatomy == "head":
        note(f"warning: {FACE_WARNING} For an atlas of brains, give at least one scan a mask.")
    if prepared.anatomy == "region" and plan.recipe.anatomy is None:
        note("note: the scans are crops or slabs, so this is an atlas of a region. If not, set `anatomy`.")
    for n, scan in enumerate(plan.cohort.scans):
        for doubt in prepared.disagreement(n).doubts():
            note(f"warning: scan {scan.id}: {doubt}")
    for message in prepared.notes():
        note(message)
    return prepared


def _align(
    runner: Runner, roster: Roster, prepared: Prepared, progress: Progress
) -> tuple[AffineGraph, Frame]:
    plan = roster.plan
    layout = CohortLayout(plan.kernel, prepared.summaries, prepared.seed(plan.kernel.ages))
    graph = AffineGraph(runner, plan, layout, [each.preview for each in prepared.surveyed])
    progress.phase("Affine 1 of 2", 0.01)
    frame = graph.with_starts(graph.to_seed(), roster.readmitted)
    progress.phase("Affine 2 of 2", 0.03)
    frame = graph.to_each_other(frame) if plan.recipe.method == "pairwise" else graph.to_means(frame)
    return graph, graph.with_starts(frame, roster.readmitted)


def _draft(
    runner: Runner,
    plan: Plan,
    prepared: Prepared,
    space: Space,
    progress: Progress,
    warn: Callable[[str], None],
) -> _Draft:
    scans, summaries = prepared.scans, prepared.summaries
    partners = pair_labels(runner, plan, scans, summaries, space, warn)
    guides = choose_guides(prepared.labels_in(plan.drivers), plan.recipe.registration.guides, partners)
    state = _initial_state(plan, [only(scan, plan.drivers, guides) for scan in scans], space)
    state, history = _deform(runner, plan, state, space, guides, progress, warn)
    effects = covariate_effects(plan, state)
    templates = final_templates(plan, scans, summaries, state, space, partners, effects)
    return _Draft(plan, prepared, space, state, history, effects, templates)


def _assess(
    runner: Runner, draft: _Draft, cleared: Collection[str], folder: Path, progress: Progress
) -> tuple[NormGraph | None, list[TemplateView], list[Assessed]]:
    """Review a draft's members. If that was done before, the draft itself is not computed again."""
    plan, prepared, norms = draft.plan, draft.prepared, None
    drivers = [only(scan, list(plan.drivers)[:1]) for scan in prepared.scans]
    acquired = acquisitions(drivers, [scan.id for scan in plan.cohort.scans])
    reviewed = review_results(
        plan,
        draft.space.released,
        prepared.anatomy == "region",
        prepared.scans,
        acquired,
        draft.state,
        draft.templates,
    )
    progress.phase("Templates", 0.12)
    if not all(map(runner.has, tasks_of(reviewed))):
        norms = draft.recorded(runner, folder, acquired)
    progress.phase("Norms", 0.1)
    # The reviews keep the workers busy while the few, long probes run.
    _, (views, reviews) = fetch(runner, (norms and norms.probes, reviewed))
    return norms, views, assess_members(plan, prepared, draft.space.affines, reviews, cleared)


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
    if not plan.is_deformable:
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
