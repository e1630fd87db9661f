"""Estimates the duration of a build: the amount of each kind of work, times its cost on one core."""

import math
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from atlas.geometry.grid import Grid
from atlas.groupwise.kernel import Kernel
from atlas.io.cohort.model import Cohort
from atlas.recipe.model import Recipe

# Seconds per item and nanoseconds per voxel, measured on the machine of docs/explanation/results.md.
_COSTS = {
    "file": (0.008, 15),
    "scan": (0.25, 100),
    "registration": (0.025, 90),
    "iteration": (0.0006, 33),
    "warp": (0.012, 35),
    "final warp": (0.005, 85),
    "template": (0.02, 150),
}
_SLOWER = {"nmi": 1.6, "silncc": 4.3, "shooting": 17}  # cost of an iteration, relative to the default
_START = 3.0  # seconds
_BUSY = 0.9  # the fraction of the time that each extra core is busy


def seconds(core_seconds: float, cores: int, scans: int) -> float:
    """Return the wall-clock time. Cores beyond the number of scans add little."""
    return _START + core_seconds / (1 + _BUSY * (min(cores, scans) - 1))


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
        recipe.registration.schedule(resolution),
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
