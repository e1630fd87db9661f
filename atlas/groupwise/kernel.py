"""The adaptive temporal kernel: how much each scan counts at each age. Needs numpy alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

CUTOFF = 0.01  # of the nearest scan's kernel value: three widths from a well-supported age
BORROWED = 10.0  # people: the weight, at each age, of a covariate's effect over all ages
_MANY = 200  # scans, among which residuals are as good as independent
_ROUND_STEPS = [digit * 10.0**power for power in range(-3, 6) for digit in (1, 2, 5)]


def natural_step(ages: Sequence[float] | np.ndarray, unit: str) -> float:
    """A round spacing for knots: weekly if the cohort supports it, otherwise at most ten steps in all."""
    distinct = np.unique(ages)
    if len(distinct) < 2:
        return 1.0
    span = distinct[-1] - distinct[0]
    least = 0.7 * span / (len(distinct) - 1)
    least = max(least, span / 30, min(1.0, span / 2)) if unit == "weeks" else max(least, span / 10)
    return next(step for step in _ROUND_STEPS if step >= least * (1 - 1e-9))


def default_knots(ages: Sequence[float] | np.ndarray, step: float) -> tuple[float, ...]:
    """The multiples of `step` that the cohort reaches, to within a quarter of a step."""
    first, last = np.ceil(min(ages) / step - 0.25), np.floor(max(ages) / step + 0.25)
    if min(ages) == max(ages) or last < first:
        return (round(float(np.mean(ages)), 6),)
    return tuple(round(float(n * step), 6) for n in range(int(first), int(last) + 1))


@dataclass(frozen=True, eq=False)
class Kernel:
    """Gaussian weights over a cohort. Every array has one entry per scan.

    The width is `listed` (ages and widths, interpolated) if given. Otherwise it holds the effective
    sample size at `target`, within bounds set by `step` and the distance to the nearest scan.
    """

    ages: np.ndarray
    counts: np.ndarray  # the table's `weight`
    subjects: np.ndarray  # integers from 0, equal for scans of one person
    step: float
    target: float = 1.0
    listed: tuple[Sequence[float], Sequence[float]] | None = None
    local_linear: bool = True
    curved: bool = False  # whether the regression also follows the cohort's overall curvature in age
    terms: np.ndarray | None = None  # (scans, terms): the covariates as numbers, 0 at their typical values

    def among(self, chosen: np.ndarray) -> Self:
        """The kernel of some of the scans."""
        arrays = {name: getattr(self, name)[chosen] for name in ("ages", "counts", "subjects")}
        return replace(self, **arrays, terms=None if self.terms is None else self.terms[chosen])

    def widened(self, factor: float) -> Self:
        return replace(self, listed=(self._anchors.tolist(), [factor * self.width(a) for a in self._anchors]))

    def with_default_target(self) -> Self:
        """Aim for the sample size that a kernel one step wide typically has in this cohort."""
        sizes = [self._size(self._weights(age, self.step)) for age in default_knots(self.ages, self.step)]
        return replace(self, target=float(np.median(sizes)))

    def width(self, age: float) -> float:
        """The kernel's standard deviation at `age`, continuous in age."""
        if self.listed is not None:
            return float(np.interp(age, *self.listed))
        nearest = float(np.abs(self.ages - age).min())
        low, high = max(self.step / 2, nearest), max(2 * self.step, nearest)
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if self._size(self._weights(age, middle)) < self.target else (low, middle)
            )
        return high

    def weights(self, age: float) -> np.ndarray:
        """Non-negative weights that sum to 1: for intensities and labels."""
        return self._weights(age, self.width(age), CUTOFF)

    def shape_weights(self, age: float) -> np.ndarray:
        """Weights that sum to 1, for shape and size at `age` and at the typical covariates."""
        weights = self._age_weights(age)
        return weights if self.terms is None else weights - weights @ self.terms @ self.effect_weights(age)

    def effect_weights(self, age: float) -> np.ndarray:
        """Weights (terms, scans) that give each term's coefficient in the local regression at `age`.

        What age explains is first taken out of both sides (Robinson's partially linear model). Every scan
        counts a little at every age, so a level that is rare near `age` borrows its effect from the others.
        """
        if self.terms is None:
            return np.zeros((0, len(self.ages)))
        between, smoother = self._age_smoother
        terms = self.terms - between @ (smoother @ self.terms)
        weighted = terms.T * self.pooled_weights(age, BORROWED)
        rows = np.linalg.pinv(weighted @ terms, rcond=1e-8, hermitian=True) @ weighted
        return rows - rows @ between @ smoother

    def pooled_weights(self, age: float, people: float) -> np.ndarray:
        """`weights`, mixed with those of the whole cohort as if that were so many more `people`."""
        own = self.effective_size(age)
        return (own * self.weights(age) + people * self._weights(age, np.inf)) / (own + people)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Values (scans, columns), less the regression at each scan's own age and covariates."""
        design, smoother = self._smoother
        return values - design @ (smoother @ values)

    @cached_property
    def residual_dof(self) -> np.ndarray:
        """The variance of each scan's residual, as a share of the population's: it pulls on its own mean.

        One person's scans are taken to be alike.
        """
        design, smoother = self._smoother
        people = self.by_person(smoother)
        return (1 - 2 * self.leverage + (design @ (people @ people.T) * design).sum(1)).clip(min=0)

    def spread_degrees_of_freedom(self, weights: np.ndarray) -> float:
        """Satterthwaite's degrees of freedom of a weighted sum of squared residuals."""
        if len(weights) > _MANY:
            squares = np.prod(self.by_person(np.array([weights, weights * self.residual_dof])), 0).sum()
        else:
            residuals = self.residuals(np.equal.outer(self.subjects, np.unique(self.subjects)).astype(float))
            squares = np.square(residuals.T * weights @ residuals).sum()
        return float((weights @ self.residual_dof) ** 2 / max(squares, 1e-12))

    @cached_property
    def leverage(self) -> np.ndarray:
        """Each person's share in the regression at the age and covariates of each of their scans."""
        design, smoother = self._smoother
        return (design * self.by_person(smoother).T[self.subjects]).sum(1)

    def by_person(self, weights: np.ndarray) -> np.ndarray:
        """Rows of weights, summed over each person's scans."""
        return np.array([np.bincount(self.subjects, row) for row in weights])

    def effective_size(self, age: float) -> float:
        """(Σw)²/Σw² over people."""
        return self._size(self.weights(age))

    def shape_effective_size(self, age: float) -> float:
        """The same for `shape_weights`. At the ends of a cohort, the slope costs much of it."""
        return self._size(self.shape_weights(age))

    def least_group(self, age: float) -> float:
        """An effect is the difference of two groups' means. This is the least effective size of any such."""
        rows = [(sign * row).clip(min=0) for row in self.effect_weights(age) for sign in (1, -1)]
        return min((self._size(row / row.sum()) if row.any() else 0.0 for row in rows), default=np.inf)

    @cached_property
    def _anchors(self) -> np.ndarray:
        """Ages across the cohort, between which a regression is as good as linear."""
        steps = min(int(np.ceil(np.ptp(self.ages) / self.step)), 60)
        return np.linspace(self.ages.min(), self.ages.max(), steps + 1)

    @cached_property
    def _age_smoother(self) -> tuple[np.ndarray, np.ndarray]:
        """The regression on age at every scan, as a product (scans, anchors) @ (anchors, scans)."""
        between = [np.interp(self.ages, self._anchors, row) for row in np.eye(len(self._anchors))]
        return np.transpose(between), np.array([self._age_weights(age) for age in self._anchors])

    @cached_property
    def _smoother(self) -> tuple[np.ndarray, np.ndarray]:
        """The same with covariates."""
        if self.terms is None:
            return self._age_smoother
        factors = np.column_stack([np.ones(len(self.ages)), self.terms])
        design = self._age_smoother[0][:, :, None] * factors[:, None]
        rows = [np.vstack([self.shape_weights(age), self.effect_weights(age)]) for age in self._anchors]
        return design.reshape(len(self.ages), -1), np.concatenate(rows)

    def _age_weights(self, age: float) -> np.ndarray:
        weights, offsets = self._line_weights(age), self.ages - age
        if not self.curved or len(np.unique(offsets)) < 3:
            return weights
        return weights - weights @ offsets**2 * np.linalg.pinv(np.vander(offsets, 3))[0]

    def _line_weights(self, age: float) -> np.ndarray:
        """Weights that sum to 1 and, if local-linear, have `age` as their mean age.

        The slope is damped just enough that the estimate is no noisier than a single scan.
        """
        plain = self.weights(age)
        offsets = self.ages - plain @ self.ages
        variance = plain @ offsets**2
        if not self.local_linear or variance < (1e-3 * self.step) ** 2:
            return plain
        slope = plain * offsets * (age - plain @ self.ages) / variance
        a, b, c = slope @ slope, plain @ slope, plain @ plain - 1
        return plain + slope * (1.0 if a + 2 * b + c <= 0 else (np.sqrt(b * b - a * c) - b) / a)

    def _size(self, weights: np.ndarray) -> float:
        return float(1 / (np.bincount(self.subjects, weights) ** 2).sum())

    def _weights(self, age: float, width: float, cutoff: float = 0.0) -> np.ndarray:
        exponent = -0.5 * ((self.ages - age) / max(width, 1e-9)) ** 2
        values = np.exp(exponent - exponent.max())
        values[values < cutoff] = 0
        # A person counts as much as their nearest scan, however many scans share that weight.
        nearest = np.zeros(self.subjects.max() + 1)
        np.maximum.at(nearest, self.subjects, values)
        shares = nearest / np.maximum(np.bincount(self.subjects, values), 1e-300)
        values *= shares[self.subjects] * self.counts
        return values / values.sum()
