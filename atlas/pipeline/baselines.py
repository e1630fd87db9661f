"""The pairwise baseline (Schuh et al. 2014): every scan is registered to every other near its age."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from atlas.execution.store import Stored
from atlas.execution.tasks import Task
from atlas.geometry import affine, field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.groupwise.frame import Frame
from atlas.groupwise.unbias import weighted_sum
from atlas.pipeline import records
from atlas.pipeline.alignment import Alignment
from atlas.pipeline.prepare import stored_driver
from atlas.pipeline.rounds import Rounds
from atlas.pipeline.state import Member, State
from atlas.registration.affine import align
from atlas.registration.methods import register
from atlas.registration.pair import Pair
from atlas.registration.pairing import pull
from atlas.registration.settings import Settings

AFFINE_ROUNDS = 2


def pairwise_affines(alignment: Alignment, frame: Frame) -> Frame:
    """Appendix B of Schuh et al. 2018: register all pairs, move each scan by its mean map, and repeat."""
    prepared, counts = alignment.prepared, alignment.plan.kernel.counts
    pairs = list(combinations(range(len(prepared)), 2))
    for _ in range(AFFINE_ROUNDS):
        tasks = [
            Task(
                _align_pair,
                prepared[i],
                prepared[j],
                frame.affines[[i, j]],
                stage="Aligning pairs",
                keep=True,
            )
            for i, j in pairs
        ]
        means = np.zeros((len(prepared), 4, 4))
        for (i, j), result in zip(pairs, alignment.runner.compute(tasks), strict=True):
            means[i] += result["log"] * counts[j] / counts.sum()
            means[j] -= result["log"] * counts[i] / counts.sum()
        frame = alignment.centred(Frame(frame.affines @ [affine.exp(-mean) for mean in means], frame.centre))
    return frame


def pairwise_state(state: State, rounds: Rounds, settings: Settings, mean: str) -> State:
    """Each member's velocity undoes the weighted mean of its scan's maps to the other scans of its knot."""
    pairs: dict[tuple[int, int], Task] = {}

    def between(m: int, n: int) -> tuple[float, Task]:
        """The velocity from member m's scan to member n's, as a sign and a task."""
        if state.scans[m] > state.scans[n]:
            return -1.0, between(n, m)[1]
        if (key := (state.scans[m], state.scans[n])) not in pairs:
            scans = [replace(state.members[index], age=0.0) for index in (m, n)]
            arguments = *scans, rounds.grid, rounds.drivers, settings
            pairs[key] = Task(
                _register_pair, *arguments, stage="Registering pairs", label=state.names[m], cost=10
            )
        return 1.0, pairs[key]

    velocities = []
    for m, member in enumerate(state.members):
        weights = state.shape_weights[state.knots.index(member.age)]
        terms = [(weights[n], *between(m, n)) for n in np.flatnonzero(weights).tolist() if n != m]
        velocities.append(Task(_undo_mean, terms, mean, stage="Averaging maps") if terms else member.velocity)
    return rounds.averaged(state.with_velocities(velocities))


def _align_pair(first: Stored, second: Stored, affines: np.ndarray) -> dict[str, Any]:
    images = records.image(first, "small"), records.image(second, "small")
    fixed, moving = (
        Image(i.data, i.grid.moved(np.linalg.inv(a))) for i, a in zip(images, affines, strict=True)
    )
    return {"log": affine.log(align(fixed, moving, np.eye(4)))}


def _register_pair(
    first: Member, second: Member, grid: Grid, drivers: Mapping[str, float], settings: Settings
) -> dict[str, Any]:
    (a, a_seen), (b, b_seen) = (
        pull(stored_driver(m.prepared, list(drivers)).image, m.affine, grid) for m in (first, second)
    )
    pair = Pair(a.data, b.data, grid, tuple(drivers.values()), a_seen.data * b_seen.data)
    return records.pack_field(register(pair, settings).on(grid.coarser()))


def _undo_mean(terms: Sequence[tuple[float, float, Stored]], mean: str) -> dict[str, Any]:
    if mean == "log-euclidean":
        velocity = weighted_sum((weight * sign, records.field(pair)) for weight, sign, pair in terms)
    else:
        velocity = field.log(
            weighted_sum((weight, field.exp(records.field(pair), sign)) for weight, sign, pair in terms)
        )
    return records.pack_field(velocity.scaled(-1))
