"""Volumes by age: their mean and spread in the cohort, and where a new scan lies among them."""

from collections.abc import Sequence

import numpy as np

from atlas.analysis.model import Norm
from atlas.groupwise.growth import locate
from atlas.groupwise.kernel import Kernel

PRIOR_PEOPLE = 4.0  # the weight, at each age, of the relative spread over all ages
_DIGITS = 5


def fit_norms(kernel: Kernel, knots: Sequence[float], volumes: np.ndarray) -> list[list[Norm]]:
    """By knot and structure, from `volumes` (scans, structures).

    The mean is the kernel regression, with overall exponential growth taken out first, which a straight line
    would follow badly. The deviation is that of the scans about the mean at their own age, so growth within a
    kernel is not counted as spread, and it allows for each scan's pull on that mean.
    """
    smoother = np.array([kernel.shape_weights(age) for age in knots])
    plain = np.array([kernel.weights(age) for age in knots])
    between = np.array([_interpolation(knots, age) for age in kernel.ages])
    rates = _growth_rates(kernel.ages, volumes, plain.mean(0)) * kernel.local_linear
    means = np.array(
        [
            row @ (volumes * np.exp(np.outer((age - kernel.ages) * (row != 0), rates)))
            for age, row in zip(knots, smoother, strict=True)
        ]
    ).clip(min=0)
    expected = between @ means
    squares = (volumes - expected) ** 2
    # The variance of each scan's residual, as a share of the population's.
    freedom = 1 - 2 * (between * smoother.T).sum(1) + (between @ smoother @ smoother.T * between).sum(1)
    usage = plain.mean(0)
    if usage @ freedom < 0.05 or len(np.unique(kernel.subjects[usage > 0])) < 2:
        return [[Norm(mean=_rounded(mean), deviation=None) for mean in row] for row in means]
    scales = freedom[:, None] * expected**2
    overall = usage @ squares / np.maximum(usage @ scales, 1e-12)
    prior = PRIOR_PEOPLE / np.array([[kernel.effective_size(age)] for age in knots]) * (plain @ expected**2)
    variances = means**2 * (plain @ squares + prior * overall) / np.maximum(plain @ scales + prior, 1e-12)
    return [
        [Norm(mean=_rounded(mean), deviation=_rounded(spread)) for mean, spread in zip(*rows, strict=True)]
        for rows in zip(means, np.sqrt(variances), strict=True)
    ]


def norm_at(knots: Sequence[float], norms: Sequence[Norm | None], age: float) -> Norm | None:
    """Linear between knots, and for half a step beyond them. None where the cohort says nothing."""
    step, fraction = locate(knots, age)
    shares = [(norms[knot], share) for knot, share in ((step, 1 - fraction), (step + 1, fraction)) if share]
    known = [(norm, share) for norm, share in shares if norm is not None]
    if len(known) < len(shares) or not -0.5 <= fraction <= 1.5:
        return None
    mean = max(0.0, sum(share * norm.mean for norm, share in known))
    spreads = [min(max(share, 0), 1) * norm.deviation for norm, share in known if norm.deviation is not None]
    return Norm(mean=mean, deviation=sum(spreads) if len(spreads) == len(known) else None)


def z_score(volume: float, norm: Norm | None) -> float | None:
    return (volume - norm.mean) / norm.deviation if norm and norm.deviation else None


def _growth_rates(ages: np.ndarray, volumes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The overall slope of each log volume; 0 for a structure that some scan lacks."""
    offsets, present = ages - weights @ ages, (volumes > 0).all(0)
    variance = weights @ offsets**2
    return (
        weights * offsets @ np.log(np.where(present, volumes, 1)) / (variance if variance > 1e-12 else np.inf)
    )


def _interpolation(knots: Sequence[float], age: float) -> np.ndarray:
    step, fraction = locate(knots, age)
    indices = np.arange(len(knots))
    return (1 - fraction) * (indices == step) + fraction * (indices == step + 1)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
