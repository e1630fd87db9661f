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
    """The size at each knot, and the change of shape between neighbouring knots.

    Shape lives in a *normalised* space that all ages share. The flow of `steps[k]` carries a point at
    knot k to the same anatomy at knot k + 1. Stretching about `centre` gives the *real* space of an age.
    Beyond the first and last knot, growth continues for at most one more step.
    """

    knots: tuple[float, ...]
    log_stretches: np.ndarray  # (K, 3, 3), symmetric
    centre: np.ndarray  # (3,) mm
    steps: Sequence[Field] | Mapping[int, Field]  # K − 1 velocities on one lattice; may be read on demand
    memory: dict[tuple[tuple[int, float], ...], Field] | None = None

    def locate(self, age: float) -> tuple[int, float]:
        """The step that holds `age`, and the fraction of it: below 0 or above 1 outside the knots."""
        return locate(self.knots, age)

    def size(self, age: float) -> np.ndarray:
        """The 4×4 map from normalised space to the real space of `age`."""
        step, fraction = self.locate(age)
        before, after = self.log_stretches[step], self.log_stretches[min(step + 1, len(self.knots) - 1)]
        return affine.from_parts(affine.exp_stretch(before + fraction * (after - before)), 0.0, self.centre)

    def shares(self, start: float, end: float) -> np.ndarray:
        """The signed part of each step (K − 1,) that lies on the way from `start` to `end`."""
        return progress(self.knots, end) - progress(self.knots, start)

    def flow(self, start: float, end: float) -> Field | None:
        """The displacement in normalised space from age `start` to `end`; None if there is none."""
        shares = self.shares(start, end)
        way, total = (
            [(int(k), float(shares[k])) for k in np.flatnonzero(shares)[:: 1 if end > start else -1]],
            None,
        )
        for n, (step, share) in enumerate(way, 1):
            if self.memory is not None and (known := self.memory.get(tuple(way[:n]))):
                total = known
                continue
            part = field.exp(self.steps[step], share)
            total = part if total is None else field.compose(part, total)
            if self.memory is not None and abs(share) == 1:
                self.memory[tuple(way[:n])] = total
        return total

    def spanning(self, ages: Sequence[float]) -> "Growth":
        """A copy with only the steps that lie between these ages."""
        needed = np.flatnonzero(self.shares(min(ages), max(ages))).tolist()
        return replace(self, steps={step: self.steps[step] for step in needed})

    def on(self, lattice: Grid) -> "Growth":
        """A copy with its steps on another lattice."""
        steps = self.steps.items() if isinstance(self.steps, Mapping) else enumerate(self.steps)
        return replace(self, steps={k: step.on(lattice) for k, step in steps})

    def remembering(self) -> "Growth":
        """A copy that keeps the flows it finds from knot to knot, for reaching many ages from one."""
        return replace(self, memory={})

    def transform(self, start: float, end: float) -> Transform:
        """From real points at `start` to real points at `end`: it resamples `end`'s image into `start`."""
        return Transform(self.size(end), self.flow(start, end), np.linalg.inv(self.size(start)))


def locate(knots: Sequence[float], age: float) -> tuple[int, float]:
    if len(knots) < 2:
        return 0, 0.0
    step = int(np.clip(np.searchsorted(knots, age, "right") - 1, 0, len(knots) - 2))
    return step, float(np.clip((age - knots[step]) / (knots[step + 1] - knots[step]), -1, 2))


def progress(knots: Sequence[float], age: float) -> np.ndarray:
    """How much of each step (K − 1,) lies between the first knot and `age`."""
    step, fraction = locate(knots, age)
    indices = np.arange(len(knots) - 1)
    return (indices < step) + fraction * (indices == step)


def line_shares(knots: Sequence[float], age: float) -> dict[int, float]:
    """The shares of one or two knots, by index, in a quantity that is linear between them and beyond them."""
    step, fraction = locate(knots, age)
    return {knot: share for knot, share in ((step, 1 - fraction), (step + 1, fraction)) if share}


def neighbours(knots: Sequence[float], age: float) -> dict[int, float]:
    """The one or two knots that make up the template at `age`, by index, with their shares."""
    step, fraction = locate(knots, age)
    fraction = min(max(fraction, 0.0), 1.0)
    return {knot: share for knot, share in ((step, 1 - fraction), (step + 1, fraction)) if share > 0}


def nearest_knot(knots: Sequence[float], age: float) -> float:
    return min(knots, key=lambda knot: abs(knot - age))
