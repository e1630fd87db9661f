"""The adaptive temporal kernel: how much each scan counts at each age. Needs numpy alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

CUTOFF = 0.01  # of the nearest scan's kernel value: three widths from a well-supported age
BORROWED = 10.0  # at each age, a covariate's effect over all ages counts as this many people
_MANY = 200  # above this many scans, residuals are treated as independent
_ROUND_SPACINGS = [digit * 10.0**power for power in range(-3, 6) for digit in (1, 2, 5)]


def natural_spacing(ages: Sequence[float] | np.ndarray, unit: str) -> float:
    """Return a round knot spacing: weekly if the cohort supports it, otherwise at most ten intervals."""
    distinct = np.unique(ages)
    if len(distinct) < 2:
        return 1.0
    span = distinct[-1] - distinct[0]
    least = 0.7 * span / (len(distinct) - 1)
    least = max(least, span / 30, min(1.0, span / 2)) if unit == "weeks" else max(least, span / 10)
    return next(spacing for spacing in _ROUND_SPACINGS if spacing >= least * (1 - 1e-9))


def default_knots(ages: Sequence[float] | np.ndarray, spacing: float) -> tuple[float, ...]:
    """Return the multiples of `spacing` within the cohort's ages, extended by a quarter of `spacing`."""
    first, last = np.ceil(min(ages) / spacing - 0.25), np.floor(max(ages) / spacing + 0.25)
    if min(ages) == max(ages) or last < first:
        return (round(float(np.mean(ages)), 6),)
    return tuple(round(float(n * spacing), 6) for n in range(int(first), int(last) + 1))


@dataclass(frozen=True, eq=False)
class Kernel:
    """Gaussian weights over a cohort. Every array has one entry per scan.

    The width is `listed` (ages and widths, interpolated) if given. Otherwise it holds the effective
    sample size at `target`, within bounds set by `step` and the distance to the nearest scan.
    """

    ages: np.ndarray
    counts: np.ndarray  # the table's `weight`
    subjects: np.ndarray  # integers from 0, equal for scans of one person
    step: float  # the natural spacing of knots, in the unit of `ages`
    target: float = 1.0
    listed: tuple[Sequence[float], Sequence[float]] | None = None
    local_linear: bool = True
    curved: bool = False  # whether the regression also follows the cohort's overall curvature in age
    terms: np.ndarray | None = None  # (scans, terms): the covariates as numbers, 0 at their typical values

    def among(self, chosen: np.ndarray) -> Self:
        """Return the kernel of the `chosen` scans alone."""
        arrays = {name: getattr(self, name)[chosen] for name in ("ages", "counts", "subjects")}
        return replace(self, **arrays, terms=None if self.terms is None else self.terms[chosen])

    def widened(self, factor: float) -> Self:
        return replace(self, listed=(self._anchors.tolist(), [factor * self.width(a) for a in self._anchors]))

    def with_default_target(self) -> Self:
        """Set `target` to the median effective sample size of a kernel that is one knot spacing wide."""
        sizes = [self._size(self._weights(age, self.step)) for age in default_knots(self.ages, self.step)]
        return replace(self, target=float(np.median(sizes)))

    def width(self, age: float) -> float:
        """The kernel's standard deviation at `age`, continuous in age."""
        if self.listed is not None:
            return float(np.interp(age, *self.listed))
        if age not in self._widths:
            self._widths[age] = self._adaptive_width(age)
        return self._widths[age]

    @cached_property
    def _widths(self) -> dict[float, float]:
        """Those that were asked for, by age."""
        return {}

    def _adaptive_width(self, age: float) -> float:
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

        Age is first regressed out of both the terms and the response (Robinson's partially linear model).
        Every scan counts a little at every age, so a level that is rare near `age` borrows its effect from
        other ages.
        """
        if self.terms is None:
            return np.zeros((0, len(self.ages)))
        between, smoother = self._age_smoother
        terms = self.terms - between @ (smoother @ self.terms)
        weighted = terms.T * self.pooled_weights(age, BORROWED)
        rows = np.linalg.pinv(weighted @ terms, rcond=1e-8, hermitian=True) @ weighted
        return rows - rows @ between @ smoother

    def pooled_weights(self, age: float, people: float) -> np.ndarray:
        """Mix `weights` with uniform weights over the whole cohort, which count as `people` more people."""
        own = self.effective_size(age)
        return (own * self.weights(age) + people * self._weights(age, np.inf)) / (own + people)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Subtract from values (scans, columns) their regression at each scan's own age and covariates."""
        design, smoother = self._smoother
        return values - design @ (smoother @ values)

    @cached_property
    def residual_dof(self) -> np.ndarray:
        """Each scan's residual degrees of freedom: its residual's variance over the population's.

        A residual shrinks because the scan contributes to its own fitted mean. Scans of one person are
        treated as fully correlated.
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
        """For each scan, the weight of that person's scans in its own fitted value."""
        design, smoother = self._smoother
        return (design * self.by_person(smoother).T[self.subjects]).sum(1)

    def by_person(self, weights: np.ndarray) -> np.ndarray:
        """Sum weights (rows, scans) over each person's scans, giving (rows, people)."""
        return np.array([np.bincount(self.subjects, row) for row in weights])

    def is_near(self, age: float, having: np.ndarray | None = None) -> bool:
        """Whether any scan, or any of those marked in `having`, lies near `age`.

        Near is within two knot spacings. A cohort of few distinct ages has a wide spacing, so it is also
        within a quarter of the cohort's range or a tenth of `age`, whichever is more.
        """
        reach = min(2 * self.step, max(np.ptp(self.ages) / 4, abs(age) / 10))
        return bool((np.abs(self.ages - age) <= reach).any(where=True if having is None else having))

    def effective_size(self, age: float) -> float:
        """The effective sample size (Σw)²/Σw² at `age`, counted in people. It is 1 if no scan is near."""
        return self._support(age, self.weights(age))

    def shape_effective_size(self, age: float) -> float:
        """The effective sample size of `shape_weights`. Fitting a slope lowers it at the cohort's ends."""
        return self._support(age, self.shape_weights(age))

    def least_group(self, age: float) -> float:
        """The smallest effective sample size of any group. Each effect is a difference of two group means."""
        rows = [(sign * row).clip(min=0) for row in self.effect_weights(age) for sign in (1, -1)]
        return min((self._size(row / row.sum()) if row.any() else 0.0 for row in rows), default=np.inf)

    @cached_property
    def _anchors(self) -> np.ndarray:
        """Ages across the cohort, close enough to interpolate a regression linearly between them."""
        intervals = min(int(np.ceil(np.ptp(self.ages) / self.step)), 60)
        return np.linspace(self.ages.min(), self.ages.max(), intervals + 1)

    @cached_property
    def _age_smoother(self) -> tuple[np.ndarray, np.ndarray]:
        """The regression on age at every scan, as a product (scans, anchors) @ (anchors, scans)."""
        between = [np.interp(self.ages, self._anchors, row) for row in np.eye(len(self._anchors))]
        return np.transpose(between), np.array([self._age_weights(age) for age in self._anchors])

    @cached_property
    def _smoother(self) -> tuple[np.ndarray, np.ndarray]:
        """The regression on age and covariates at every scan, factored like `_age_smoother`."""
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

    def _support(self, age: float, weights: np.ndarray) -> float:
        """Across a gap the kernel widens and takes in more people, who say little of that age."""
        return min(self._size(weights), np.inf if self.is_near(age) else 1.0)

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
