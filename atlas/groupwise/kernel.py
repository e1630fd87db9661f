"""The adaptive temporal kernel: how much each scan counts at each age. Needs numpy alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

CUTOFF = 0.01  # of the nearest scan's kernel value: three widths from a well-supported age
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
        """Weights that sum to 1 and, if local-linear, have `age` as their mean age: for shape and size.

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

    def effective_size(self, age: float) -> float:
        """(Σw)²/Σw² over people."""
        return self._size(self.weights(age))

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
