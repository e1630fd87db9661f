"""The pairwise baseline (Schuh et al. 2014): every scan is registered to every other near its age."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from atlas.geometry import affine, field
from atlas.geometry.field import Field, weighted_sum
from atlas.geometry.grid import Grid
from atlas.groupwise.frame import Frame
from atlas.registration.register import Start, align, register
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings

AFFINE_ROUNDS = 2


def align_pair(previews: Sequence[PreparedScan], affines: np.ndarray) -> np.ndarray:
    """The logarithm of the affine that remains between two scans in the shared space."""
    fixed, moving = (p.moved(np.linalg.inv(a)) for p, a in zip(previews, affines, strict=True))
    return affine.log(align(fixed, moving, np.eye(4)))


def moved_by_means(
    frame: Frame, logarithms: Mapping[tuple[int, int], np.ndarray], counts: np.ndarray
) -> Frame:
    """Appendix B of Schuh et al. 2018: each scan moved by the mean of its maps to the others."""
    means = np.zeros_like(frame.affines)
    for (i, j), logarithm in logarithms.items():
        means[i] += logarithm * counts[j] / counts.sum()
        means[j] -= logarithm * counts[i] / counts.sum()
    return Frame(frame.affines @ [affine.exp(-mean) for mean in means], frame.centre)


def register_pair(
    scans: Sequence[PreparedScan],
    affines: np.ndarray,
    grid: Grid,
    weights: Sequence[float],
    settings: Settings,
) -> Field:
    """The velocity from the first scan to the second, in the shared space."""
    fixed, start = scans[0].moved(np.linalg.inv(affines[0])), Start(affines[1], is_final=True)
    return register(fixed, scans[1], settings, start, weights=weights, grid=grid).velocity


def undo_mean(maps: Iterable[tuple[float, float, Field]], mean: str) -> Field:
    """The velocity that undoes the mean of a scan's maps, each given as a weight, a sign and a velocity."""
    if mean == "log-euclidean":
        return weighted_sum((-weight * sign, velocity) for weight, sign, velocity in maps)
    displacement = weighted_sum((weight, field.exp(velocity, sign)) for weight, sign, velocity in maps)
    return field.log(displacement).scaled(-1)
