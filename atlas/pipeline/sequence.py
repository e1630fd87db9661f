"""The stages of a build, in order. Run again, each finds what is already stored and skips it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.execution.tasks import Task
from atlas.pipeline import round_tasks, schedule
from atlas.pipeline.alignment import Alignment, Space
from atlas.pipeline.baselines import pairwise_affines, pairwise_state
from atlas.pipeline.final_templates import template_tasks
from atlas.pipeline.finished import Finished, Round
from atlas.pipeline.finishing import record_build
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.prepare import prepare_task
from atlas.pipeline.publish import publish
from atlas.pipeline.reporting import write_reports
from atlas.pipeline.rounds import Rounds
from atlas.pipeline.state import Member, State


def run_stages(runner: Runner, plan: Plan, folder: Path, progress: Progress) -> None:
    progress.phase("Reading", 0.04)
    prepared = [prepare_task(scan, next(iter(plan.drivers))) for scan in plan.cohort.scans]
    scans = runner.compute(prepared)
    space = _align(Alignment(runner, plan, prepared, scans), progress)
    state, history = _deform(runner, plan, _initial_state(plan, prepared, space), space, progress)

    progress.phase("Templates", 0.12)
    templates = template_tasks(plan, scans, state, space.released)
    runner.compute([*templates, *state.tasks()])
    finished = record_build(runner, plan, folder, state, templates, history, space.released)
    runner.prune([*templates, *state.tasks()], final=True)
    _publish(runner, finished, progress)


def _align(alignment: Alignment, progress: Progress) -> Space:
    progress.phase("Affine 1 of 2", 0.03)
    frame = alignment.to_seed()
    progress.phase("Affine 2 of 2", 0.05)
    pairwise = alignment.plan.recipe.method == "pairwise"
    return alignment.space(pairwise_affines(alignment, frame) if pairwise else alignment.to_means(frame))


def _initial_state(plan: Plan, prepared: Sequence[Task], space: Space) -> State:
    """Affine alignment alone. A scan has one member, at its own age; in two baselines, one for each knot."""
    kernel, knots, everyone = plan.kernel, np.array(plan.knots), range(len(prepared))
    weights = np.array([kernel.weights(knot) for knot in knots])
    shape_weights = np.array([kernel.shape_weights(knot) for knot in knots])
    scans, ages = list(everyone), kernel.ages
    if plan.recipe.method in ("independent", "pairwise"):
        placed = weights > 0
        placed[np.abs(knots[:, None] - ages).argmin(0), everyone] = True
        at, which = np.nonzero(placed)
        scans, ages, own = which.tolist(), knots[at], at == np.arange(len(knots))[:, None]
        weights, shape_weights = weights[:, which] * own, shape_weights[:, which] * own
    still = Task(round_tasks.no_motion, space.working, stage="Averaging")
    members = [
        Member(prepared[n], float(age), space.affines[n], still) for n, age in zip(scans, ages, strict=True)
    ]
    names = [f"scan {plan.cohort.scans[n].id}" for n in scans]
    return State(members, scans, names, weights, shape_weights, space.size, [still] * (len(knots) - 1), [])


def _deform(
    runner: Runner, plan: Plan, state: State, space: Space, progress: Progress
) -> tuple[State, list[Round]]:
    recipe, rounds = plan.recipe, Rounds(space.working, plan.drivers)
    if recipe.method == "affine" or recipe.rounds == 0:
        return state, []
    cold = schedule.from_scratch(recipe.registration, recipe.rounds - 1, plan.resolution)
    history: list[Round] = []
    if recipe.method == "pairwise":
        progress.phase("All pairs", 0.68)
        state = pairwise_state(state, rounds, cold, recipe.pairwise.mean)
        runner.compute(state.tasks())
    else:
        state, history = _iterate(runner, plan, rounds, rounds.averaged(state), progress)
    if recipe.method != "groupwise":  # these have no growth of their own, but their release needs it
        state = rounds.grown(state, cold, recipe.growth.method, first=True)
    return state, history


def _iterate(
    runner: Runner, plan: Plan, rounds: Rounds, state: State, progress: Progress
) -> tuple[State, list[Round]]:
    recipe, history = plan.recipe, []
    growth = recipe.growth.method if recipe.method == "groupwise" else "residual"
    for index in range(recipe.rounds):
        progress.phase(f"Round {index + 1} of {recipe.rounds}", 0.68 / recipe.rounds)
        settings = schedule.round_settings(recipe.registration, index, plan.resolution)
        state, summary = rounds.next(state, settings, growth, first=index == 0)
        if not runner.has(summary):
            runner.compute([summary, *state.tasks()])
            runner.prune(state.tasks())
        history.append(Round(**runner.compute([summary])[0]))
        settled = schedule.is_settled(recipe.registration, index, plan.resolution)
        if settled and history[-1].change < recipe.tolerance:
            progress.note(
                f"Converged after round {index + 1}: the templates changed by {history[-1].change:.2%}."
            )
            break
    return state, history


def _publish(runner: Runner, finished: Finished, progress: Progress) -> None:
    progress.phase("Report", 0.03)
    shareable = write_reports(runner, finished)
    progress.phase("Release", 0.05)
    publish(runner, finished, {"report.html": shareable}, progress)
