"""Norms around a label that only some ages have, such as the germinal zones.

Its neighbour takes its place within a kernel's width, which is too sudden for a regression over age. The
templates show that change, so there the regression is of what a scan has beyond the templates' share.
"""

from collections.abc import Callable, Sequence

import numpy as np

from atlas.analysis.model import Norm
from atlas.analysis.norms.volumes import log_moments

Norms = list[list[Norm | None]]  # by knot and structure

_RARE = 0.25  # of the scans near an age
_CLEARLY_LESS = 0.8  # of the spread: following the templates lowers it a little by chance alone


def is_transient(presence: np.ndarray) -> np.ndarray:
    """Which structures only some ages have. `presence` (knots, structures) is their share of scans."""
    return (np.fmin.reduce(presence) < _RARE) & (np.fmax.reduce(presence) > 1 - _RARE)


def following_templates(
    fit: Callable[[np.ndarray], Norms],
    ages: np.ndarray,
    knots: Sequence[float],
    templates: np.ndarray,
    presence: np.ndarray,
) -> Norms:
    """The norms that `fit` gives for the scans' volumes once they are divided by some factors.

    `templates` and `presence` are (knots, structures): the templates' volumes, of which the first is the
    brain's, and the share of the scans that have each structure. A transient label has no norm where most
    scans lack it.
    """
    plain = fit(np.ones((len(ages), templates.shape[1])))
    if not (transient := is_transient(presence)).any():
        return plain
    shares = np.nan_to_num(templates / templates[:, :1]).clip(1e-9)
    relative = fit(np.transpose([np.interp(ages, knots, column) for column in shares.T]))
    follows = transient | (_spreads(relative) < _CLEARLY_LESS * _spreads(plain))

    def chosen(knot: int, column: int) -> Norm | None:
        norm, share = relative[knot][column], float(f"{shares[knot, column]:.5g}")
        if not follows[column]:
            return plain[knot][column]
        if norm is None or (transient[column] and not presence[knot, column] >= 0.5):
            return None
        deviation = norm.deviation and norm.deviation * share
        return norm.model_copy(update={"mean": norm.mean * share, "deviation": deviation})

    return [[chosen(knot, column) for column in range(len(follows))] for knot in range(len(knots))]


def _spreads(norms: Norms) -> np.ndarray:
    """For each structure, the sum over the knots of the deviation of its log volume."""
    return np.array([[(norm and log_moments(norm)[1]) or 0.0 for norm in row] for row in norms]).sum(0)
