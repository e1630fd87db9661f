"""The tests of a comparison. Every statistic is nilearn's or scipy's."""

from dataclasses import dataclass
from importlib.util import find_spec
from math import ceil
from typing import TYPE_CHECKING

import numpy as np
import scipy  # its subpackages load on first use

from atlas.analysis.groups.design import Design
from atlas.errors import InputError

if TYPE_CHECKING:
    from nilearn.glm import RegressionResults

ALPHA = 0.05
_AT_ONCE = 250_000  # values. nilearn makes several copies of them, and reads them in every permutation
_TIE = 1e-5  # a permutation that only exchanges people within groups gives the observed t, but for rounding


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each array is (contrasts, structures), with NaN where the model cannot be estimated."""

    effect: np.ndarray
    low: np.ndarray  # the ends of the 95% interval
    high: np.ndarray
    p: np.ndarray
    p_fdr: np.ndarray  # over all structures and contrasts
    people: np.ndarray  # (structures,)


@dataclass(frozen=True, eq=False)
class Permuted:
    effect: np.ndarray  # (contrasts, points)
    t: np.ndarray
    null: np.ndarray  # the largest |t| of each permutation, over all points and contrasts, in rising order

    def p_fwe(self, t: np.ndarray) -> np.ndarray:
        """The share of permutations, with the observed order as one, whose largest |t| reaches each `t`."""
        return 1 - self.null.searchsorted(np.abs(t) * (1 - _TIE)) / (len(self.null) + 1)


def require_nilearn() -> None:
    if find_spec("nilearn") is None:
        raise InputError("`atlas compare` needs nilearn. In atlas's folder, run: pip install '.[compare]'")


def estimate(design: Design, values: np.ndarray) -> Estimates:
    """Fit each column of `values` (scans, structures) by least squares, to the scans where it is not NaN."""
    found = np.full((4, design.contrasts, values.shape[1]), np.nan)
    people = np.array([len(set(design.people[np.isfinite(column)])) for column in values.T])
    for n, column in enumerate(values.T):
        known = np.isfinite(column)
        if not known.any() or not np.ptp(column[known]) or (own := design.within(known)).problem():
            continue
        fit = _fit(own, own.by_person(column[known]))
        for k, interval in enumerate(fit.conf_int(ALPHA, cols=range(design.contrasts))):
            p = 2 * scipy.stats.t.sf(abs(fit.t(k)), fit.df_residuals)
            found[:, k, n] = np.hstack([fit.theta[k], *interval, p])
    effect, low, high, p = found
    p_fdr, tested = p.copy(), np.isfinite(p)
    p_fdr[tested] = scipy.stats.false_discovery_control(p[tested])
    return Estimates(effect, low, high, p, p_fdr, people)


def permute(design: Design, values: np.ndarray, permutations: int, seed: int) -> Permuted:
    """Test each column of `values` (scans, points), by permuting people after Freedman and Lane.

    The points are taken in parts. One seed gives all parts and contrasts the same permutations.
    """
    from nilearn.mass_univariate import permuted_ols

    matrix, null, effects, scores = design.matrix, np.zeros(permutations), [], []
    for part in np.array_split(values, ceil(values.size / _AT_ONCE), axis=1):
        means = design.by_person(part)
        results = [
            permuted_ols(
                matrix[:, [k]],
                means,
                np.delete(matrix, k, 1) if matrix.shape[1] > 1 else None,
                n_perm=permutations,
                random_state=seed,
                verbose=0,
                output_type="dict",
            )
            for k in range(design.contrasts)
        ]
        null = np.max([null, *(result["h0_max_t"][0] for result in results)], 0)
        scores.append([result["t"][0] for result in results])
        effects.append(_fit(design, means).theta[: design.contrasts])
    return Permuted(np.hstack(effects), np.hstack(scores), np.sort(null))


def _fit(design: Design, values: np.ndarray) -> "RegressionResults":
    from nilearn.glm import OLSModel

    matrix = design.matrix
    return OLSModel(np.column_stack([matrix - matrix.mean(0), np.ones(len(matrix))])).fit(values)
