"""Estimates the duration of a build: the amount of each kind of work, times its cost on one core."""

import math
import timeit
from collections.abc import Iterable, Sequence
from functools import cache
from typing import cast

import numpy as np

from atlas.execution.resources import MOST_SHORT_WORKERS, SHORT_JOB
from atlas.geometry.grid import Grid
from atlas.groupwise.kernel import Kernel
from atlas.io.cohort.model import Cohort
from atlas.recipe.model import Recipe

# Seconds per item and nanoseconds per voxel, measured on the machine of docs/explanation/results.md.
_COSTS = {
    "file": (0.005, 12),
    "scan": (0.3, 400),
    "registration": (0.01, 45),
    "iteration": (0.0004, 9),
    "warp": (0.003, 14),
    "final warp": (0.002, 17),
    "template": (0.03, 170),
}
_SLOWER = {
    "nmi": 2.4,
    "silncc": 5.5,
    "demons": 1.7,
    "shooting": 28,
}  # cost of an iteration, relative to the default
_START, _DASK_START = 2.5, 5.0  # seconds
_BUSY = 0.9  # the share of the time for which a further core has work
_PROBE_SECONDS = 0.003  # what `_probe` takes on that machine


def seconds(core_seconds: float, cores: int, scans: int) -> float:
    """Estimate the wall-clock time on the reference machine. More cores than scans add little."""
    is_short = core_seconds < SHORT_JOB
    workers = min(cores, scans, MOST_SHORT_WORKERS if is_short else cores)
    start = _START if is_short or workers == 1 else _START + _DASK_START
    return start + core_seconds / (1 + _BUSY * (workers - 1))


@cache
def slowness() -> float:
    """Measure how many times as long this machine takes as the reference one, in a tenth of a second."""
    return float(np.mean(timeit.repeat(_probe, number=1, repeat=21)[1:])) / _PROBE_SECONDS


def _probe() -> None:
    """Do a little of what a build does: interpolate in a volume, and run Python."""
    values = np.arange(300_000, dtype=np.float32)
    values.take((values * 0.618).astype(int)) @ np.sqrt(values)
    sum(len(str(n)) for n in range(30_000))


def core_seconds(
    recipe: Recipe,
    cohort: Cohort,
    kernel: Kernel,
    knots: Sequence[float],
    shape: tuple[int, ...],
    resolution: float,
    files: Iterable[Grid],
) -> float:
    """Return the time on one core for brains of `shape` voxels, if every round runs."""
    near = np.array([np.count_nonzero(kernel.weights(knot)) for knot in knots])
    schedule, drivers = (
        recipe.registration.suited(resolution, shape).schedule(resolution),
        max(1, len(recipe.registration.channels or {})),
    )
    rounds = [] if recipe.method == "affine" else [schedule.settings(n) for n in range(recipe.rounds)]
    members = {"independent": near.sum(), "pairwise": (near * (near - 1)).sum() / 2}
    registrations = members.get(recipe.method, len(cohort.scans) + len(knots) - 1)
    if recipe.method == "pairwise":
        rounds = [schedule.from_scratch(recipe.rounds - 1)] if rounds else []
    levels = [(n, n / 8**depth) for each in rounds for depth, n in enumerate(reversed(each.iterations))]
    slower = _SLOWER.get(schedule.method, _SLOWER.get(schedule.similarity, 1)) * (1 + drivers) / 2
    layers, whole = 1 + len(cohort.channels) + len(cohort.label_sets), np.array([1, math.prod(shape)])
    box = Grid(cast(tuple[int, int, int], shape), np.eye(4))
    grids = [whole / (1, 8 ** schedule.halvings(n, box)) for n in range(len(rounds))]
    work = {  # by kind: the number of items, and their total voxels
        "file": np.sum([(1, math.prod(grid.shape)) for grid in files], 0),
        "scan": whole * len(cohort.scans),
        "registration": sum(grids, 0 * whole) * registrations,
        "iteration": whole * np.sum([(0, 0), *levels], 0) * registrations * slower,
        "warp": sum(grids, whole) * near.sum(),
        "final warp": whole * near.sum() * layers,
        "template": whole * len(knots) * layers,
    }
    return float(sum(work[kind] @ (each, 1e-9 * per_voxel) for kind, (each, per_voxel) in _COSTS.items()))
