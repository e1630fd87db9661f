"""The task graph that keeps an atlas in the space of an earlier release (the recipe's `space`)."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from atlas.analysis.blend import Blend
from atlas.analysis.scan.fit import driving_template
from atlas.errors import InputError
from atlas.execution import device
from atlas.execution.deferred import defer, fetch, input_file, tasks_of
from atlas.execution.runner import Runner
from atlas.groupwise.alignment import CohortLayout, Space
from atlas.groupwise.frame import Frame
from atlas.groupwise.growth import Growth
from atlas.groupwise.options import anchor
from atlas.groupwise.state import AtlasState
from atlas.io.text.strings import listing
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.rounds import RoundGraph
from atlas.registration.support import Supported
from atlas.release.layout import CHECKSUMS
from atlas.release.reader import Release

_STAGE = "Matching the earlier atlas"
_NOTABLE, _IMPLAUSIBLE = 1.15, 2.5  # ratios of brain volume at one age


def earlier_space(
    runner: Runner,
    plan: Plan,
    layout: CohortLayout,
    frame: Frame,
    means: Sequence[Supported],
    warn: Callable[[str], None],
) -> Space:
    """Return the affine step's result in the space of the earlier atlas.

    `means` holds each knot's affine mean in `frame`.
    """
    assert plan.earlier is not None and plan.recipe.space is not None
    grid, theirs = plan.earlier.grid, Release.open(plan.recipe.space).growth
    shared = anchor.shared_knots(plan.knots, theirs.knots)
    gaps = np.abs(np.clip(plan.knots, theirs.knots[0], theirs.knots[-1]) - plan.knots)
    used = shared or [int(gaps.argmin())]
    # Search rotations only at the oldest age, where the pose is clearest, so that all ages agree on it.
    match = defer(anchor.affine_offset, _STAGE, keep=True)
    pose = match(_earlier_template(plan, used[-1]), means[used[-1]], None)
    maps = {plan.knots[k]: match(_earlier_template(plan, k), means[k], pose) for k in used}
    frame = anchor.anchored_frame(frame, plan.kernel.ages, fetch(runner, maps), theirs.centre)
    own = layout.size(frame, plan.knots)
    size = anchor.anchored_size(own, theirs)
    _compare_sizes(plan, own, size, warn)
    if not shared:
        warn(f"`space` has none of these ages, only {plan.earlier.span}: it gives just its pose and grid.")
    beyond = [knot for k, knot in enumerate(plan.knots) if k not in shared]
    if beyond:
        grid = anchor.enlarged_to_hold(
            grid, np.concatenate([layout.outline(frame, size, knot) for knot in beyond])
        )
    if grid.shape != plan.earlier.shape:
        before, after = ("×".join(map(str, shape)) for shape in (plan.earlier.shape, grid.shape))
        warn(
            f"The grid of `space` is too small for the new ages, and grows from {before} to {after} voxels. "
            "The anatomy keeps its place in mm. For the very same grid, leave those ages out."
        )
    return replace(layout.space(frame, size, plan.resolution), released=grid)


def anchored(
    runner: Runner, plan: Plan, graph: RoundGraph, state: AtlasState, warn: Callable[[str], None]
) -> AtlasState:
    """Deform the atlas, after its rounds, to the shapes of the earlier atlas.

    A knot outside the earlier atlas's ages is deformed like the nearest knot inside them.
    """
    shared = anchor.shared_knots(plan.knots, plan.earlier.ages) if plan.earlier else []
    if not shared:
        return state
    earlier = {k: _earlier_template(plan, k) for k in shared}
    settings = plan.schedule.from_scratch(plan.recipe.rounds - 1)
    register = defer(anchor.offset, _STAGE, cost=12, gpu=True)
    nearest = np.clip(np.arange(len(plan.knots)), shared[0], shared[-1]).tolist()
    for _ in range(anchor.PASSES):
        offsets = {k: register(state.templates[k], earlier[k], settings) for k in shared}
        state = graph.averaged(graph.unbiased(state, [offsets[k] for k in nearest]))
    compare = defer(anchor.correlation, _STAGE, keep=True)
    figures = {plan.knots[k]: compare(state.templates[k], earlier[k]) for k in shared}
    if not all(map(runner.has, tasks_of(figures))):
        runner.compute(tasks_of([figures, state]))
    if unlike := {age: r for age, r in fetch(runner, figures).items() if r < anchor.LEAST_CORRELATION}:
        where = f" at {listing(f'{age:g}' for age in unlike)} {plan.recipe.age_unit}" if plan.has_ages else ""
        warn(
            f"`space`: the atlas{where} matches that release poorly (local correlation down to "
            f"{min(unlike.values()):.2f}). Compare the two before you use regions drawn on the earlier one."
        )
    return replace(state, templates=[])  # nothing needs them any more


def _compare_sizes(plan: Plan, own: Growth, size: Growth, warn: Callable[[str], None]) -> None:
    ratio = float(np.exp(max(np.trace(own.log_stretches - size.log_stretches, axis1=1, axis2=2), key=abs)))
    finding = f"`space`: these brains have up to {ratio:.2g} times the volume of those in {plan.recipe.space}"
    if max(ratio, 1 / ratio) > _IMPLAUSIBLE:
        raise InputError(f"{finding}. Check the release and the ages, or take only a pose with `reference`.")
    if max(ratio, 1 / ratio) > _NOTABLE:
        warn(f"{finding}. The templates take that release's size; the tables of volumes keep the cohort's.")


def _earlier_template(plan: Plan, knot: int) -> Supported:
    assert plan.recipe.space is not None
    checksums = input_file(plan.recipe.space / CHECKSUMS)  # identifies the whole release in a task's key
    return defer(_read_template, _STAGE)(checksums, plan.knots[knot], next(iter(plan.drivers)))


def _read_template(checksums: Path, age: float, channel: str) -> Supported:
    """Read a release's template at `age`, clipped to its range, in the release's normalised space."""
    release = Release.open(checksums.parent, device.current())
    age = float(np.clip(age, release.model.ages[0], release.model.ages[-1]))
    template = driving_template(Blend.at(release, age), [channel])
    moved = template.as_scan().moved(np.linalg.inv(release.growth.size(age)))
    return Supported(moved.image, moved.unknown)
