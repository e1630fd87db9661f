"""Rank scans by how far they stand out from others of their age. Needs numpy alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

NOTABLE = 2.5  # robust standard deviations, from which a departure is put into words
FEWEST = 4  # scans: among fewer, none can stand out
# The least spreads assumed, so that trifles do not stand out in a very uniform cohort. Their units are
# Fisher's z, standard deviations of intensity, and two logarithms.
_FLOORS = {"appearance": 0.08, "contrast": 0.04, "size": 0.05, "deformation": 0.15}
_BEND = 0.15  # of the trend's change from the middle of a scan's neighbours to the scan
_MOST_LEVERAGE = 3.0  # or a scan with a wildly wrong age would escape
_ANCHORS = 40
_MOST_NEIGHBOURS = 80


@dataclass(frozen=True)
class Misfit:
    score: float  # in robust standard deviations
    reasons: tuple[str, ...]  # the weightiest first


def find_misfits(
    *,
    ages: np.ndarray,
    terms: np.ndarray | None = None,
    correlations: np.ndarray,
    profiles: np.ndarray,
    volumes: np.ndarray,
    deformations: np.ndarray,
    age_unit: str,
) -> list[Misfit]:
    """How far each scan stands out. Each array has one row per scan, and `terms` holds the covariates."""
    if len(ages) < FEWEST:
        return [Misfit(0.0, ())] * len(ages)
    # What could not be measured counts as the worst: no correlation, and no plausible histogram.
    correlations, profiles, deformations = map(np.nan_to_num, (correlations, profiles, deformations))
    likeness, sizes = np.arctanh(np.clip(correlations, -0.99, 0.99)), np.log(np.maximum(volumes, 1e-9))
    departures = partial(_Departures.of, ages, terms)
    unlike, larger = departures(-likeness), departures(sizes)
    strained = departures(np.log(np.maximum(deformations, 1e-3)))
    reshaped = np.sqrt(np.mean([departures(column).certain() ** 2 for column in profiles.T], 0))
    signs = {
        "appearance": unlike.standardised("appearance"),
        # A distance is never negative, and scatters about its median about half as widely as a residual.
        "contrast": (reshaped - np.median(reshaped)) / max(robust_spread(reshaped) / 2, _FLOORS["contrast"]),
        "size": np.abs(larger.standardised("size")),
        "deformation": strained.standardised("deformation"),
    }
    reasons: dict[str, Callable[[int], str]] = {
        "appearance": lambda n: _appearance_reason(
            correlations[n], np.tanh(likeness[n] + unlike.residuals[n])
        ),
        "contrast": lambda n: "Its histogram has another shape than is usual: is it another sequence?",
        "size": lambda n: _size_reason(n, ages, sizes, larger.residuals, age_unit),
        "deformation": lambda n: f"It needs {np.exp(strained.residuals[n]):.1f} times the usual deformation.",
    }

    def misfit(n: int) -> Misfit:
        ranked = sorted(((max(float(z[n]), 0.0), name) for name, z in signs.items()), reverse=True)
        score = math.hypot(*(z for z, _ in ranked))
        return Misfit(score, tuple(reasons[name](n) for z, name in ranked if z >= NOTABLE))

    return [misfit(n) for n in range(len(ages))]


def size_excess(ages: np.ndarray, terms: np.ndarray | None, log_volumes: np.ndarray) -> np.ndarray:
    """How far each log volume lies from the trend, or 0 if a bend in growth could explain half of that."""
    if len(ages) < FEWEST:
        return np.zeros(len(ages))
    found = _Departures.of(ages, terms, log_volumes)
    return found.residuals * (np.abs(found.residuals) > 2 * found.bend)


def robust_trend(ages: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The usual value at each scan's age: repeated-median lines (Siegel) through its neighbours in age."""
    anchors = np.unique(ages)
    if len(anchors) > _ANCHORS:
        anchors = np.unique(np.quantile(ages, np.linspace(0, 1, _ANCHORS)))
    levels = []
    for anchor in anchors:
        near = _neighbours(ages, anchor)
        offsets = ages[near] - anchor
        few = slice(None, None, -(-len(near) // _MOST_NEIGHBOURS))
        levels.append(np.median(values[near] - _slope(offsets[few], values[near][few]) * offsets))
    return np.interp(ages, anchors, levels)


@dataclass(frozen=True, eq=False)
class _Departures:
    """Residuals from the trend over age and covariates."""

    residuals: np.ndarray
    bend: np.ndarray  # so much of each may be a bend that a line cannot follow
    step: np.ndarray  # the trend's change to the scan nearest in age
    widening: np.ndarray  # of the spread, where the trend is extrapolated from the other scans

    @classmethod
    def of(cls, ages: np.ndarray, terms: np.ndarray | None, values: np.ndarray) -> "_Departures":
        # Brains change ever more slowly, so trends are straighter in the logarithm of age.
        times = np.log(ages + 0.05 * ages.max() + 1e-9)
        if terms is not None:
            values = values - _effects(times, terms, values)
        trend = robust_trend(times, values)
        bend, step, leverage = np.zeros((3, len(times)))
        for n, time in enumerate(times):
            near = _neighbours(times, time)
            near = near[near != n]
            bend[n] = _BEND * abs(trend[n] - np.median(trend[near]))
            step[n] = abs(trend[n] - trend[near[np.abs(times[near] - time).argmin()]])
            leverage[n] = (time - times[near].mean()) ** 2 / (len(near) * times[near].var() + 1e-9)
        return cls(values - trend, bend, step, np.sqrt(1 + np.minimum(leverage, _MOST_LEVERAGE)))

    def certain(self) -> np.ndarray:
        slack = np.maximum(self.bend, self.step)
        return np.sign(self.residuals) * np.maximum(np.abs(self.residuals) - slack, 0) / self.widening

    def standardised(self, sign: str) -> np.ndarray:
        return self.certain() / max(robust_spread(self.residuals), _FLOORS[sign])


def _effects(times: np.ndarray, terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The covariates' part of each value, by median regression beside a parabola in age."""
    design, weights = np.column_stack([terms, np.vander(times - times.mean(), 3)]), np.ones(len(values))
    for _ in range(20):
        coefficients = np.linalg.lstsq(design * weights[:, None], values * weights, rcond=1e-8)[0]
        weights = (np.abs(values - design @ coefficients) + 1e-4) ** -0.5
    return terms @ coefficients[: terms.shape[1]]


def _neighbours(ages: np.ndarray, age: float) -> np.ndarray:
    count, distances = min(len(ages), max(9, int(2.5 * len(ages) ** 0.5))), np.abs(ages - age)
    return np.flatnonzero(distances <= np.partition(distances, count - 1)[count - 1])


def robust_spread(residuals: np.ndarray) -> float:
    """The median residual as a standard deviation, widened because a line fits few points too well."""
    return 1.4826 * (1 + 5 / (len(residuals) - 2)) * float(np.median(np.abs(residuals)))


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    if np.ptp(x) == 0:
        return 0.0
    runs = x[:, None] - x
    slopes = np.sort((y[:, None] - y) / np.where(runs == 0, np.nan, runs), 1)
    valid, rows = (runs != 0).sum(1), np.arange(len(x))
    return float(np.median(slopes[rows, (valid - 1) // 2] + slopes[rows, valid // 2]) / 2)


def _appearance_reason(correlation: float, usual: float) -> str:
    figures = f"(local correlation {correlation:.2f}, usually {usual:.2f})"
    if correlation < 0:
        return f"Its contrast is the reverse of its template's {figures}."
    return f"It looks unlike its template {figures}: look for unusual anatomy, artefacts or a wrong pose."


def _size_reason(n: int, ages: np.ndarray, sizes: np.ndarray, excess: np.ndarray, age_unit: str) -> str:
    """A sentence on the size of scan `n`. It doubts the age only if age changes size more than people do."""
    trend, ratio = sizes - excess, np.exp(excess[n])
    nearest = np.abs(trend - sizes[n]).argmin()
    grows = np.ptp(trend) > 4 * max(robust_spread(excess), _FLOORS["size"])
    fact = (
        f"Its brain is {ratio:.1f} times the usual size"
        if ratio > 1.5
        else f"Its brain is {ratio:.0%} of the usual size"
    )
    if grows and abs(trend[nearest] - sizes[n]) < abs(excess[n]) / 2:
        return f"{fact} for its age, and more like {ages[nearest]:.3g} {age_unit}: is the age right?"
    return f"{fact}: check the mask, the voxel size and the field of view."
