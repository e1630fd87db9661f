"""Chooses among affine fits whose rotations differ widely.

A young brain is nearly an ellipsoid. An affine map may then fit it better back to front than the right way
round. A brief deformable registration, called a trial, tells the two apart.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.image import Image
from atlas.registration.methods import svffd
from atlas.registration.pair import FOREGROUND, Pair
from atlas.registration.pairing import Unknown, pair_up, working_grid
from atlas.registration.quality import agreement
from atlas.registration.settings import Settings

_SAME_POSE = np.radians(30)
_COST_MARGIN = 2.0  # poses that cost up to this many times the least are tried
_MOST_TRIALS = 4
_RELIABLE = 0.6  # mean local correlation
_TRIAL = Settings(iterations=(15, 10), difference=False)
_GIVEN_POSE_PRIOR = 0.9  # another pose must leave less than this share of the given one's misfit


def distinct(fits: np.ndarray, costs: np.ndarray, most: int) -> list[int]:
    """Return the indices of up to `most` best `fits` (S, 4, 4), skipping any rotated like a better one."""
    kept: dict[int, np.ndarray] = {}
    for n in np.argsort(costs, kind="stable").tolist():
        if len(kept) == most:
            break
        turn = affine.nearest_rotation(fits[n, :3, :3])
        if not any(_alike(turn, other) for other in kept.values()):
            kept[n] = turn
    return list(kept)


def candidates(fits: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the `fits` (S, 4, 4) worth a trial: the given pose (the first), then those of similar cost."""
    kept = [n for n in distinct(fits, costs, _MOST_TRIALS) if costs[n] <= _COST_MARGIN * costs.min()]
    turns = [affine.nearest_rotation(fit[:3, :3]) for fit in fits]
    given = next((n for n in kept if _alike(turns[n], turns[0])), 0)
    return fits[[given, *(n for n in kept if n != given)]]


def with_other_rotations(fits: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Append to `fits` those of `others` whose rotation differs noticeably from all before them."""
    kept = list(fits)
    for other in others:
        turn = affine.nearest_rotation(other[:3, :3])
        if not any(_alike(turn, affine.nearest_rotation(fit[:3, :3]), _SAME_POSE / 3) for fit in kept):
            kept.append(other)
    return np.array(kept)


@dataclass(frozen=True, eq=False)
class Trial:
    """A brief deformable registration after the affine `matrix`."""

    matrix: np.ndarray
    pair: Pair
    velocity: Field

    def is_reliable(self) -> bool:
        """Whether the images share a contrast. If not, the trial ranks poses well, but its map is biased."""
        return agreement(self.pair, self.velocity) > _RELIABLE

    def whole(self) -> np.ndarray:
        """Return the affine that best fits the matrix and the deformation together, within the anatomy."""
        return nearest_affine(
            self.matrix, self.velocity, self.pair.reduced().fixed[..., 0].abs() > FOREGROUND
        )


def nearest_affine(matrix: np.ndarray, velocity: Field, anatomy: Tensor) -> np.ndarray:
    """The least-squares affine of matrix∘exp(velocity), within a boolean mask on the velocity's grid."""
    flow = field.exp(velocity)
    points = flow.grid.world(anatomy.nonzero().cpu().numpy())
    centre = points.mean(0)
    design = np.column_stack([points - centre, np.ones(len(points))])
    shift = np.linalg.lstsq(design, flow.vectors[anatomy].cpu().numpy(), rcond=1e-6)[0].T
    return matrix @ affine.from_parts(np.eye(3) + shift[:, :3], shift[:, 3], centre)


def choose(fixed: Image, moving: Image, fits: np.ndarray, unknown: Unknown) -> Trial:
    """Run a trial for each of `fits` (S, 4, 4) on two coarse images. Return the best, favouring the first."""
    grid = working_grid(fixed)
    pairs = [pair_up(fixed, moving, matrix, grid, unknown=unknown) for matrix in fits]
    trials = [Trial(m, pair, svffd.register(pair, _TRIAL)) for m, pair in zip(fits, pairs, strict=True)]
    if len(trials) == 1:
        return trials[0]
    misfits = [1 - agreement(trial.pair, trial.velocity, squared=True) for trial in trials]
    return trials[int(np.argmin([_GIVEN_POSE_PRIOR * misfits[0], *misfits[1:]]))]


def _alike(a: np.ndarray, b: np.ndarray, within: float = _SAME_POSE) -> bool:
    return bool(np.trace(a.T @ b) > 1 + 2 * np.cos(within))
