"""Growth: how every point moves from one age to another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.transform import Transform


@dataclass(frozen=True, eq=False)
class Growth:
    """The size at each knot, and the change of shape over each *interval* between neighbouring knots.

    Shape lives in a *normalised* space that all ages share. `steps[k]` is the velocity of interval k: its
    flow carries a point at knot k to the same anatomy at knot k + 1. Stretching about `centre` gives the
    *real* space of an age. Beyond the first and last knot, growth continues for at most one more interval.
    """

    knots: tuple[float, ...]
    log_stretches: np.ndarray  # (K, 3, 3), symmetric
    centre: np.ndarray  # (3,) mm
    steps: Sequence[Field] | Mapping[int, Field]  # K − 1 velocities on one lattice; may be read on demand
    memory: dict[tuple[tuple[int, float], ...], Field] | None = None  # the cache of `flow`
    squarings: int = field.SQUARINGS

    def locate(self, age: float) -> tuple[int, float]:
        """Return the interval that holds `age`, and the fraction of it: outside 0 to 1 beyond the knots."""
        return locate(self.knots, age)

    def size(self, age: float) -> np.ndarray:
        """The 4×4 map from normalised space to the real space of `age`."""
        interval, fraction = self.locate(age)
        before, after = (
            self.log_stretches[interval],
            self.log_stretches[min(interval + 1, len(self.knots) - 1)],
        )
        return affine.from_parts(affine.exp_stretch(before + fraction * (after - before)), 0.0, self.centre)

    def shares(self, start: float, end: float) -> np.ndarray:
        """Return the signed fraction of each interval (K − 1,) that lies between `start` and `end`."""
        return progress(self.knots, end) - progress(self.knots, start)

    def flow(self, start: float, end: float) -> Field | None:
        """The displacement in normalised space from age `start` to `end`; None if there is none."""
        shares = self.shares(start, end)
        way = [(int(k), float(shares[k])) for k in np.flatnonzero(shares)[:: 1 if end > start else -1]]
        total = None
        for n, (interval, share) in enumerate(way, 1):
            if self.memory is not None and (known := self.memory.get(tuple(way[:n]))):
                total = known
                continue
            spared = int(-np.log2(min(abs(share), 1)))  # a part of an interval needs fewer steps of one size
            part = field.exp(self.steps[interval], share, max(self.squarings - spared, 0))
            total = part if total is None else field.compose(part, total)
            if self.memory is not None:
                self.memory[tuple(way[:n])] = total
                for old in [key for key in self.memory if any(abs(s) != 1 for _, s in key)][:-2]:
                    del self.memory[old]
        return total

    def spanning(self, ages: Sequence[float]) -> "Growth":
        """Return a copy with only the velocities of the intervals between these ages."""
        needed = np.flatnonzero(self.shares(min(ages), max(ages))).tolist()
        return replace(self, steps={interval: self.steps[interval] for interval in needed})

    def on(self, lattice: Grid) -> "Growth":
        """Return a copy with its velocities resampled to another lattice."""
        velocities = self.steps.items() if isinstance(self.steps, Mapping) else enumerate(self.steps)
        return replace(self, steps={k: velocity.on(lattice) for k, velocity in velocities})

    def with_cache(self) -> "Growth":
        """Return a copy that caches its flows over whole intervals, and the last two others."""
        return replace(self, memory={})

    def transform(self, start: float, end: float) -> Transform:
        """From real points at `start` to real points at `end`: it resamples `end`'s image into `start`."""
        return Transform(self.size(end), self.flow(start, end), np.linalg.inv(self.size(start)))


def locate(knots: Sequence[float], age: float) -> tuple[int, float]:
    if len(knots) < 2:
        return 0, 0.0
    interval = int(np.clip(np.searchsorted(knots, age, "right") - 1, 0, len(knots) - 2))
    return interval, float(np.clip((age - knots[interval]) / (knots[interval + 1] - knots[interval]), -1, 2))


def progress(knots: Sequence[float], age: float) -> np.ndarray:
    """Return the fraction of each interval (K − 1,) that lies between the first knot and `age`."""
    interval, fraction = locate(knots, age)
    indices = np.arange(len(knots) - 1)
    return (indices < interval) + fraction * (indices == interval)


def line_shares(knots: Sequence[float], age: float) -> dict[int, float]:
    """Return the weights, by knot index, that interpolate or extrapolate linearly to `age`."""
    interval, fraction = locate(knots, age)
    return {knot: share for knot, share in ((interval, 1 - fraction), (interval + 1, fraction)) if share}


def neighbours(knots: Sequence[float], age: float) -> dict[int, float]:
    """Return the weights, by knot index, that interpolate linearly to `age`, without extrapolating."""
    interval, fraction = locate(knots, age)
    fraction = min(max(fraction, 0.0), 1.0)
    return {knot: share for knot, share in ((interval, 1 - fraction), (interval + 1, fraction)) if share > 0}


def nearest_knot(knots: Sequence[float], age: float) -> float:
    return min(knots, key=lambda knot: abs(knot - age))
