"""Rank scans by how far they stand out from others of their age. Needs numpy alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

NOTABLE = 2.5  # robust standard deviations, from which a departure is put into words
SUSPECT = 4.0  # the score from which a scan is flagged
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

    @property
    def is_suspect(self) -> bool:
        return self.score >= SUSPECT

    def with_doubts(self, doubts: Sequence[str]) -> "Misfit":
        """This misfit with `doubts` as its first reasons. Any doubt makes the scan suspect."""
        return Misfit(max(self.score, SUSPECT), (*doubts, *self.reasons)) if doubts else self


def find_misfits(
    *,
    ages: np.ndarray,
    correlations: np.ndarray,
    profiles: np.ndarray,
    volumes: np.ndarray,
    deformations: np.ndarray,
    age_unit: str,
) -> list[Misfit]:
    """How far each scan stands out, in the order given. Each array has one row per scan."""
    if len(ages) < FEWEST:
        return [Misfit(0.0, ())] * len(ages)
    likeness, sizes = np.arctanh(np.clip(correlations, -0.99, 0.99)), np.log(np.maximum(volumes, 1e-9))
    # Brains change ever more slowly, so trends are straighter in the logarithm of age.
    times = np.log(ages + 0.05 * ages.max() + 1e-9)
    unlike, larger = _Departures.of(times, -likeness), _Departures.of(times, sizes)
    strained = _Departures.of(times, np.log(np.maximum(deformations, 1e-3)))
    reshaped = np.sqrt(np.mean([_Departures.of(times, column).certain() ** 2 for column in profiles.T], 0))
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
        least = min(NOTABLE, ranked[0][0]) if score >= SUSPECT else NOTABLE
        return Misfit(score, tuple(reasons[name](n) for z, name in ranked if z >= least))

    return [misfit(n) for n in range(len(ages))]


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
    """Residuals from the trend over age. Up to `slack` of each may be a bend that a line cannot follow."""

    residuals: np.ndarray
    slack: np.ndarray
    widening: np.ndarray  # of the spread, where the trend is extrapolated from the other scans

    @classmethod
    def of(cls, ages: np.ndarray, values: np.ndarray) -> "_Departures":
        trend = robust_trend(ages, values)
        slack, leverage = np.zeros((2, len(ages)))
        for n, age in enumerate(ages):
            near = _neighbours(ages, age)
            near = near[near != n]
            closest = near[np.abs(ages[near] - age).argmin()]
            slack[n] = max(_BEND * abs(trend[n] - np.median(trend[near])), abs(trend[n] - trend[closest]))
            leverage[n] = (age - ages[near].mean()) ** 2 / (len(near) * ages[near].var() + 1e-9)
        return cls(values - trend, slack, np.sqrt(1 + np.minimum(leverage, _MOST_LEVERAGE)))

    def certain(self) -> np.ndarray:
        return np.sign(self.residuals) * np.maximum(np.abs(self.residuals) - self.slack, 0) / self.widening

    def standardised(self, sign: str) -> np.ndarray:
        return self.certain() / max(robust_spread(self.residuals), _FLOORS[sign])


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
