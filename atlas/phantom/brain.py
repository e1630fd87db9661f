"""A synthetic brain of a given age: the canonical anatomy seen through a known diffeomorphism."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from atlas.geometry.grid import Grid
from atlas.phantom import anatomy
from atlas.phantom.warps import Linear, Push, Slide, Warp

YOUNGEST, OLDEST = 21.0, 44.0  # weeks; the shape stays valid for a few weeks beyond


@dataclass(frozen=True, eq=False)
class Brain:
    """A synthetic brain. `Brain(age)` is the true mean shape of that age, in RAS mm. Points are (..., 3).

    `seed` draws an individual's departure from the mean, and `variation` scales it: 1 is ordinary, and −1 is
    the opposite departure. One seed at several ages is one individual growing. `pose` is a 4×4 map from the
    standard position to the world. `ventricles` scales their volume at the expense of the tissue around,
    which `carry` does not follow. `sulci` scales the individual's own folds.
    """

    age: float
    variation: float = 0.0
    seed: int = 0
    pose: np.ndarray = field(default_factory=lambda: np.eye(4))
    ventricles: float = 1.0
    sulci: float = 0.0

    @property
    def maturity(self) -> float:
        """0 at `YOUNGEST` and 1 at `OLDEST`, held within the range where the warps are invertible."""
        return float(np.clip((self.age - YOUNGEST) / (OLDEST - YOUNGEST), -0.2, 1.15))

    def to_canonical(self, points: np.ndarray) -> np.ndarray:
        moved = _rows(points)
        for warp in self._warps:
            moved = warp.apply(moved)
        return moved.T.reshape(np.shape(points))

    def from_canonical(self, points: np.ndarray) -> np.ndarray:
        moved = _rows(points)
        for warp in reversed(self._warps):
            moved = warp.undo(moved)
        return moved.T.reshape(np.shape(points))

    def carry(self, points: np.ndarray, other: "Brain") -> np.ndarray:
        """Where these points of this brain lie in the other: the true correspondence."""
        return other.from_canonical(self.to_canonical(points))

    def tissues(self, points: np.ndarray) -> np.ndarray:
        return anatomy.tissues(_rows(self.to_canonical(points)), self.ventricles).reshape(
            np.shape(points)[:-1]
        )

    def extent(self, axes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The low and high corners of a box around the brain, along the orthonormal columns of `axes`."""
        cube = np.array(list(product(np.linspace(-1.2, 1.2, 25), repeat=3)))
        inside = self.from_canonical(cube[anatomy.tissues(cube.T) > 0])
        along = inside if axes is None else inside @ axes
        slack = 0.025 * np.ptp(along, axis=0)
        return along.min(0) - slack, along.max(0) + slack

    def volumes(self) -> dict[int, float]:
        """Each tissue's volume in mm³, counted on a fine grid. Their sum, the mask's, is good to 0.1%."""
        low, high = self.extent()
        grid = Grid.around(low, high, (high - low) / 90)
        points = grid.world(np.moveaxis(np.indices(grid.shape), 0, -1)).astype(np.float32)
        counts = np.bincount(self.tissues(points).ravel(), minlength=len(anatomy.TISSUES) + 1)
        return {tissue: float(counts[tissue] * grid.voxel_volume) for tissue in anatomy.TISSUES}

    def volume(self) -> float:
        return sum(self.volumes().values())

    @cached_property
    def _warps(self) -> list[Warp]:
        """From the world to the canonical anatomy."""
        placed = Linear(np.linalg.inv(self.pose @ np.diag([*_radii(self.maturity), 1])))
        individual = _individual(self.seed, self.variation) if self.variation else []
        own = _own_sulci(self.seed, self.sulci * max(self.maturity, 0.0)) if self.sulci else []
        return [placed, *individual, *_outline(self.maturity), *own, *_interior(self.maturity)]


def _rows(points: np.ndarray) -> np.ndarray:
    points = np.asarray(points)
    return np.ascontiguousarray(points.reshape(-1, 3).T, np.result_type(points, np.float32))


def _radii(maturity: float) -> np.ndarray:
    """The cerebrum's half-axes in mm: it doubles in length, ever more slowly, and gets narrower."""
    length = 28.0 + 38.0 * maturity - 11.0 * maturity**2
    return length * np.array([0.84 - 0.06 * maturity, 1.0, 0.72])


def _outline(maturity: float) -> list[Warp]:
    """An egg, wider behind and below, that arches and twists as it grows."""
    late = maturity - 0.4
    return [
        Slide(2, lambda p: (0.1 + 0.22 * late) * (p[1] ** 2 - 0.3) + 0.16 * late * (p[0] ** 2 - 0.2) - 0.1),
        Slide(2, log_scale=lambda p: (0.1 + 0.06 * late) * np.tanh(p[1])),
        Slide(0, log_scale=lambda p: (0.16 + 0.22 * late) * np.tanh(p[1]) + 0.08 * np.tanh(p[2])),
        Slide(1, lambda p: 0.1 * late * np.sin(3 * p[2]) - 0.07 * late * np.cos(3.5 * p[0])),
    ]


def _interior(maturity: float) -> list[Warp]:
    """The cortex folds, the fluid spaces narrow and the cerebellum outgrows the rest."""
    folding = 0.8 * max(maturity, 0.0)

    def sulci(direction: np.ndarray) -> np.ndarray:
        x, y, z = np.abs(direction[0]), direction[1], direction[2]
        waves = np.cos(12.0 * y + 2.0 * np.sin(3.5 * z) + 1.0) + np.cos(11.0 * z - 3.5 * x * x + 2.0 * y)
        return folding * np.tanh(1.2 * waves + 0.4) * np.clip(1.6 + 2 * z, 0, 1) ** 2

    return [
        Push(0.0, 0.75, lambda _: 0.7 * (0.8 - maturity), anatomy.CEREBELLUM_CENTRE),
        Push(0.35, 1.05, sulci),
        Push(0.5, 1.05, lambda _: 0.45 * (0.5 - maturity)),
        Push(0.0, 0.8, lambda _: 0.7 * (maturity - 0.75), (0.0, 0.0, 0.15)),
    ]


def _individual(seed: int, variation: float) -> list[Warp]:
    """A change of size and proportions, then waves that keep volume. Each has a mean of zero."""
    random = np.random.default_rng([seed, 0])
    scales = np.exp(variation * (random.normal(0, 0.015) + random.normal(0, 0.015, 3)))
    kinds = (3.0, variation * 0.04), (6.0, variation * 0.025)
    waves = [_wave(random, axis, *kind) for kind in kinds for axis in range(3)]
    return [Linear(np.diag([*scales, 1.0])), *waves]


def _own_sulci(seed: int, amount: float) -> list[Warp]:
    """Bends in the folds that all brains share, then finer folds that no two do. Each has a mean of zero."""
    random = np.random.default_rng([seed, 2])
    bends = [_wave(random, axis, 11.0, amount * 0.03) for axis in range(3)]
    waves = random.normal(size=(5, 3)).astype(np.float32)
    waves *= 20 / np.linalg.norm(waves, axis=1, keepdims=True)
    phases = random.uniform(0, 2 * np.pi, (5, 1)).astype(np.float32)

    def folds(direction: np.ndarray) -> np.ndarray:
        return 0.6 * amount * np.tanh(0.7 * np.cos(waves @ direction + phases).sum(0))

    return [*bends, Push(0.55, 1.05, folds)]


def _wave(random: np.random.Generator, axis: int, frequency: float, height: float) -> Slide:
    angle, phase = random.uniform(0, 2 * np.pi, 2).tolist()
    u, v = float(frequency * np.cos(angle)), float(frequency * np.sin(angle))
    return Slide(axis, lambda p: height * np.sin(u * p[axis - 1] + v * p[axis - 2] + phase))
