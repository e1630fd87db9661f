"""Log volumes by age and covariates: their mean and spread in the cohort, and where a new scan lies.

The means of quantitative channels get their norms from the same functions.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from atlas.analysis.model import THIN, Model, Norm, Support
from atlas.analysis.norms.covariates import Setting
from atlas.groupwise.growth import line_shares, locate, neighbours
from atlas.groupwise.kernel import Kernel

CENTILES = (3, 10, 50, 90, 97)
LEAST_DEGREES_OF_FREEDOM = 2.5  # of a spread, for a score: four people, if age explains nothing
PRIOR_PEOPLE = 30.0  # the weight, at each age, of the spread over all ages
_WIDTHS = (1, 1.5, 2.5, 4, 16)  # of the kernel for volumes, in widths of the templates' kernel
_MOST_GAP = 4.0  # variances: one structure that a probe lost must not widen all norms
_LEAST_GROUP = 1.5  # people on each side of a covariate
_REACH = 2  # the kernel's steps in age: how far a norm reaches from the nearest scan with its structure


@dataclass(frozen=True)
class Expectation:
    """The distribution of a new scan's log volume: Student's t about `centre`."""

    centre: float
    spread: float | None  # the population's standard deviation
    scale: float = 0.0  # wider than that, since the centre is uncertain too
    freedom: float = 0.0  # the degrees of freedom

    @property
    def can_score(self) -> bool:
        return self.scale > 0 and self.freedom >= LEAST_DEGREES_OF_FREEDOM

    def t(self, volume: float) -> np.ndarray:
        return (np.log(volume if volume > 0 else 1e-9) - self.centre) / self.scale

    def z(self, volume: float) -> float:
        return float(normal_score(self.t(volume), self.freedom))

    def centiles(self) -> list[float | None]:
        """The volumes at `CENTILES`. Without a score there is only the median."""
        if not self.can_score:
            return [float(np.exp(self.centre)) if centile == 50 else None for centile in CENTILES]
        return np.exp(
            self.centre + self.scale * special.stdtrit(self.freedom, np.divide(CENTILES, 100))
        ).tolist()

    def moments(self) -> tuple[float, float | None]:
        """The population's mean volume and its standard deviation."""
        norm = _norm(self.centre, self.spread)
        return norm.mean, norm.deviation


class _Fit(NamedTuple):
    """The regression of the structures that the same scans have."""

    scans: np.ndarray  # a mask
    kernel: Kernel
    columns: np.ndarray
    logs: np.ndarray
    squares: np.ndarray  # of the residuals


def normal_score(t: np.ndarray, freedom: float) -> np.ndarray:
    """The z that has the centile of Student's `t`."""
    return -np.sign(t) * special.ndtri(np.maximum(special.stdtr(freedom, -np.abs(t)), 1e-300))


def centile(z: float) -> float:
    return float(100 * special.ndtr(z))


def fit_norms(
    kernel: Kernel, knots: Sequence[float], volumes: np.ndarray, anew: np.ndarray | float = 1.0
) -> list[list[Norm | None]]:
    """Fit a norm for each knot and structure to `volumes` (scans, structures). NaN and 0 are left out.

    The mean is a local regression of log volume, as smooth as generalised cross-validation allows.
    The spread is that about each scan's own mean, allowing for its pull on it. It is widened by `anew`,
    which is the result of `widening` or its argument.
    """
    norms: list[list[Norm | None]] = [[None] * volumes.shape[1] for _ in knots]
    fits = list(_fits(kernel, volumes))
    inflation = _widening(fits, anew) if isinstance(anew, np.ndarray) else anew
    for _, own, columns, logs, squares in fits:
        for row, age in zip(norms, knots, strict=True):
            if np.abs(own.ages - age).min() <= max(_REACH * own.step, np.abs(kernel.ages - age).min()):
                for column, norm in zip(columns, _norms_at(own, age, logs, inflation * squares), strict=True):
                    row[column] = norm
    return norms


def widening(kernel: Kernel, volumes: np.ndarray, anew: np.ndarray) -> float:
    """How many times the members' variance new scans have.

    `anew` has the volumes of a few of the scans when measured as new ones, and otherwise NaN.
    """
    return _widening(_fits(kernel, volumes), anew)


def fit_mean_norms(
    kernel: Kernel, knots: Sequence[float], means: np.ndarray, partial: np.ndarray
) -> list[list[Norm | None]]:
    """Norms of one channel's `means` (scans, structures). A mean that can be negative has no logarithm."""
    return fit_norms(kernel, knots, np.where(partial | (means <= 0).any(0), np.nan, means))


def support(kernel: Kernel, age: float, weights: np.ndarray) -> Support:
    """How well the cohort knows the mean at `age`, and a spread whose residuals have these `weights`."""
    effects = kernel.by_person(kernel.effect_weights(age)) if kernel.terms is not None else np.zeros((0, 0))
    return Support(
        freedom=_rounded(kernel.spread_degrees_of_freedom(weights), 3),
        mean_variance=_rounded(1 / kernel.shape_effective_size(age), 2),
        effect_covariance=tuple(tuple(_rounded(x, 2) for x in row) for row in effects @ effects.T),
    )


def prediction_variance(known: Support, terms: np.ndarray) -> float:
    """The variance of a new scan about the fitted mean, in times the population's variance."""
    covariance = np.reshape(known.effect_covariance, (len(terms), len(terms)))
    return 1 + known.mean_variance + max(float(terms @ covariance @ terms), 0.0)


def plain_support(people: float) -> Support:
    """The support of a norm in a release of format 1, which stores only an effective sample size."""
    return Support(freedom=people - 1, mean_variance=1 / people)


def expectations(
    model: Model,
    age: float,
    setting: Setting,
    strengths: Mapping[str, float] | None = None,
    channel: str | None = None,
) -> list[Expectation | None]:
    """What is expected at `age` of each structure's volume, or of its mean in a `channel`. None is no norm.

    Trends are followed beyond the first and last knot, for half the spacing of the knots.
    """
    if not covers_age(model.ages, age):
        return [None] * len(model.structures)
    line, near = line_shares(model.ages, age), neighbours(model.ages, age)
    by_knot = [
        [
            _expectation(norm, model.knots[k].effective_size, setting)
            for norm in model.norms(k, strengths, channel)
        ]
        for k in line
    ]
    shares = np.array([(line[k], near.get(k, 0.0)) for k in line])
    return [_between(ends, *shares.T) for ends in zip(*by_knot, strict=True)]


def covers_age(knots: Sequence[float], age: float) -> bool:
    return age == knots[0] if len(knots) == 1 else -0.5 <= locate(knots, age)[1] <= 1.5


def log_moments(norm: Norm) -> tuple[float, float | None]:
    """The mean and the standard deviation of the log volume."""
    variance = float(np.log1p(((norm.deviation or 0) / norm.mean) ** 2))
    return float(np.log(norm.mean)) - variance / 2, None if norm.deviation is None else variance**0.5


def _fits(kernel: Kernel, volumes: np.ndarray) -> Iterator[_Fit]:
    patterns, groups = np.unique(volumes > 0, axis=1, return_inverse=True)
    smooth = None
    for group in np.argsort(-np.bincount(groups.ravel()) * patterns.sum(0), kind="stable"):
        has, columns = patterns[:, group], np.flatnonzero(groups == group)
        if _is_anonymous(kernel, has):
            logs = np.log(volumes[has][:, columns])
            smooth = smooth or _smoothest(kernel, has, logs)
            own = smooth.among(has)
            yield _Fit(has, own, columns, logs, own.residuals(logs) ** 2)


def _widening(fits: Iterable[_Fit], anew: np.ndarray) -> float:
    gaps = [np.zeros(0)]
    for has, own, columns, logs, squares in fits:
        if own.residual_dof.sum() >= 1:
            change = np.log(np.maximum(anew[has][:, columns], 1e-9)) - logs
            gaps.append((change**2 * own.residual_dof.sum() / (squares.sum(0) + 1e-12))[np.isfinite(change)])
    shares = np.minimum(np.concatenate(gaps), _MOST_GAP)
    return float(1 + shares.sum() / max(len(shares), 1))


def _norm(centre: float, spread: float | None) -> Norm:
    variance = (spread or 0) ** 2
    mean = np.exp(centre + variance / 2)
    deviation = None if spread is None else _rounded(mean * np.sqrt(np.expm1(variance)))
    return Norm(mean=_rounded(mean), deviation=deviation)


def _is_anonymous(kernel: Kernel, has: np.ndarray) -> bool:
    """Whether norms of only these scans would say no more of one person than the whole cohort's do."""
    if has.all() or len(np.unique(kernel.subjects[has])) < THIN:
        return bool(has.all())
    if kernel.terms is None:
        return True
    varies = np.ptp(kernel.terms[has], axis=0).all()
    return bool(varies and kernel.among(has).least_group(float(np.median(kernel.ages))) >= _LEAST_GROUP)


def _smoothest(kernel: Kernel, has: np.ndarray, logs: np.ndarray) -> Kernel:
    """The regression that best predicts the log volumes of the scans that `has` marks."""
    widened = map(replace(kernel, local_linear=True).widened, _WIDTHS)
    choices = [replace(each, curved=curved) for each in widened for curved in (False, True)]
    return min(choices, key=lambda choice: _gcv(choice.among(has), logs))


def _gcv(kernel: Kernel, logs: np.ndarray) -> float:
    """Generalised cross-validation, as a mean over structures of its logarithm."""
    room = (1 - kernel.leverage).sum()
    errors = np.log((kernel.residuals(logs) ** 2).sum(0) + 1e-12).mean()
    return float(errors - 2 * np.log(room)) if room > 0.5 else np.inf


def _norms_at(kernel: Kernel, age: float, logs: np.ndarray, squares: np.ndarray) -> list[Norm]:
    weights = kernel.pooled_weights(age, PRIOR_PEOPLE)
    room, known = weights @ kernel.residual_dof, support(kernel, age, weights)
    spreads = np.sqrt(weights @ squares / room).tolist() if room > 0.05 else [None] * logs.shape[1]
    rows = zip(kernel.shape_weights(age) @ logs, spreads, (kernel.effect_weights(age) @ logs).T, strict=True)
    return [
        _norm(centre, spread).model_copy(update={"effects": tuple(map(_rounded, effects)), "support": known})
        for centre, spread, effects in rows
    ]


def _expectation(norm: Norm | None, people: float, setting: Setting) -> Expectation | None:
    if norm is None or norm.mean <= 0:
        return None
    (centre, spread), known = log_moments(norm), norm.support or plain_support(people)
    centre += float(setting.terms @ norm.effects)
    if spread is None:
        return Expectation(centre, None)
    unknown = float(np.square(setting.unknown @ norm.effects).sum())
    scale = (spread**2 * prediction_variance(known, setting.terms) + unknown) ** 0.5
    return Expectation(centre, (spread**2 + unknown) ** 0.5, scale, known.freedom)


def _between(ends: Sequence[Expectation | None], line: np.ndarray, near: np.ndarray) -> Expectation | None:
    known = [end for end in ends if end is not None]
    if len(known) < len(ends):
        return None
    centre = float(line @ [end.centre for end in known])
    if any(end.spread is None for end in known):
        return Expectation(centre, None)
    return Expectation(centre, *(near @ np.array([(e.spread, e.scale, e.freedom) for e in known])).tolist())


def _rounded(value: float, digits: int = 5) -> float:
    return float(f"{value:.{digits}g}")
