"""Step 7 of the method: the settings of each round, and when to stop.

No round's settings depend on the number of rounds, so a finished build can be continued with more.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, log2, prod

from atlas.geometry.grid import Grid
from atlas.registration.settings import Settings, is_large_enough

# By round: the iterations per resolution level, coarse to fine, and a factor on the diffusion penalty.
# Early templates are blurred, and a scan that is fitted closely to one stays in a poor local optimum.
ROUNDS: list[tuple[tuple[int, ...], float]] = [
    ((15, 15, 0), 6.0),
    ((10, 15, 0), 4.0),
    ((0, 10, 6), 2.5),
    ((0, 0, 10), 1.0),
]

# In a large image with voxels this small, the third round stays at half the resolution. That saves a sixth of
# a build. The Dice of phantoms and of fetuses at 0.5 mm did not fall.
_LARGE, _FINE = 4_000_000, 0.6  # voxels around the brain, and mm

ByRound = float | list[float] | None  # a list's last value holds for later rounds


@dataclass(frozen=True)
class Schedule:
    """The recipe's registration keys, for an atlas with voxels of `voxel_size` mm. Rounds count from 0."""

    voxel_size: float
    method: str
    similarity: str
    resolution: ByRound
    spacing: ByRound
    iterations: list[int] | None
    bending: ByRound
    diffusion: ByRound
    jacobian: ByRound

    def settings(self, index: int) -> Settings:
        wanted, spacing = _in_round(self.resolution, index), _in_round(self.spacing, index)
        skipped = 0 if wanted is None else max(0, round(log2(wanted / self.voxel_size)))
        iterations, stiffness = ROUNDS[min(index, len(ROUNDS) - 1)]
        while wanted is not None and not iterations[-1]:  # the recipe says which levels to skip
            iterations = iterations[:-1]
        if brief := self.method == "svffd" and self.iterations is None:  # its longer steps make up for it
            iterations = tuple(ceil(2 * count / 3) for count in iterations)
        return Settings(
            method=self.method,
            similarity=self.similarity,
            iterations=tuple(self.iterations or iterations) + (0,) * skipped,
            spacing=Settings.spacing
            if spacing is None
            else max(2.0, spacing / (self.voxel_size * 2**skipped)),
            bending=_in_round(self.bending, index) or 0.0,
            diffusion=(_in_round(self.diffusion, index) or 0.0) * stiffness,
            jacobian=_in_round(self.jacobian, index) or 0.0,
            difference=False,  # the first templates are too blurred for it
            brief=brief,
        )

    def halvings(self, index: int, grid: Grid) -> int:
        """Count how often `grid` can be halved in a round: the finest levels that no round has used yet."""
        rounds = [self.settings(n).iterations for n in range(index + 1)]
        count = 0
        while all(levels[count + 1 :] and not levels[-1 - count] for levels in rounds):
            if not is_large_enough(grid := grid.coarser()):
                break
            count += 1
        return count

    def from_scratch(self, index: int) -> Settings:
        """Return a round's settings for a registration that has no warm start."""
        cold = replace(self, iterations=self.iterations or list(Settings.iterations))
        return replace(cold.settings(max(index, len(ROUNDS) - 1)), difference=True)

    def has_converged(self, index: int, change: float, tolerance: float) -> bool:
        """Whether this round changed the templates little, and every later one would have its settings."""
        longest = max(
            [len(ROUNDS), *(len(value) for value in vars(self).values() if isinstance(value, list))]
        )
        return change < tolerance and all(
            self.settings(n) == self.settings(index) for n in range(index, longest)
        )


def default_resolutions(voxel_size: float, shape: Sequence[int]) -> list[float] | None:
    """The finest voxel size of each round, for brains of `shape` voxels, if it is not that of `ROUNDS`."""
    is_fine = voxel_size <= _FINE and prod(shape) >= _LARGE
    return [2 * voxel_size] * (len(ROUNDS) - 1) + [voxel_size] if is_fine else None


def _in_round(value: ByRound, index: int) -> float | None:
    return value[min(index, len(value) - 1)] if isinstance(value, list) else value
