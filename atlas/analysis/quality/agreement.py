"""How well aligned scans agree in intensity and labels. Each measure takes in one scan at a time."""

from collections import deque
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.grid import Grid
from atlas.groupwise.update import WeightedMean
from atlas.ops import filters

BINS = 64
RANGE = 4.0  # the bins span this many standard deviations either side of a scan's mean
SAMPLED_VOXELS = 2**17
PAIR_BUDGET = 600  # 25 scans or fewer are compared in all pairs


class Histograms:
    """A weighted histogram over scans at each voxel of `brain`, or at a seeded sample of a large one."""

    def __init__(self, brain: Tensor, bins: int) -> None:
        self.voxels = brain.flatten().nonzero()[:, 0]
        if len(self.voxels) > SAMPLED_VOXELS:
            chosen = np.random.default_rng(0).choice(len(self.voxels), SAMPLED_VOXELS, replace=False)
            self.voxels = self.voxels[self.voxels.new_tensor(np.sort(chosen))]
        self.counts = brain.new_zeros((len(self.voxels), bins), dtype=torch.float32)
        self.squares = torch.zeros_like(self.counts[:, 0])

    def add(self, bins: Tensor, weight: Tensor) -> None:
        chosen = weight.flatten()[self.voxels]
        self.counts.scatter_add_(1, bins.flatten()[self.voxels, None].long(), chosen[:, None])
        self.squares += chosen.square()

    def entropy(self) -> float | None:
        """Shannon's entropy in bits, averaged over voxels."""
        total = self.counts.sum(1, keepdim=True)
        entropies = torch.special.entr(self.counts / total).sum(1) / np.log(2)
        return mean_of(entropies[total[:, 0] > 0])

    def consistency(self) -> float | None:
        """The chance that two different scans fall in the same bin, averaged over voxels."""
        pairs = self.counts.sum(1).square() - self.squares
        alike = self.counts.square().sum(1) - self.squares
        return mean_of((alike / pairs)[pairs > 1e-4 * self.squares].clamp(0, 1))


class IntensityAgreement:
    """The agreement of aligned images, each z-scored within its own brain."""

    def __init__(self, brain: Tensor, grid: Grid) -> None:
        self.brain, self.grid = brain, grid
        self.mean, self.histograms = WeightedMean(), Histograms(brain, BINS)

    def add(self, values: Tensor, weight: Tensor) -> None:
        self.mean.add(values, weight)
        self.histograms.add(((values + RANGE) * (BINS / 2 / RANGE)).clamp(0, BINS - 1), weight)

    def figures(self) -> dict[str, float | None]:
        seen, mean = self.brain & (self.mean.sums[0] > 0), self.mean.mean()
        slopes = [filters.derivative(mean, axis)[seen] / self.grid.spacing[axis] for axis in self.grid.axes]
        return {
            "deviation": mean_of(self.mean.deviation()[seen]),
            "entropy": self.histograms.entropy(),
            "sharpness": mean_of(torch.stack(slopes).square().sum(0).sqrt()),
        }


class LabelAgreement:
    """The overlap of aligned label maps. Each is paired with the few before it, so give them shuffled."""

    def __init__(self, brain: Tensor, values: Sequence[int], scans: int) -> None:
        self.values = brain.new_tensor(sorted({0, *values}), dtype=torch.int32)
        self.histograms = Histograms(brain, len(self.values))
        self.recent: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=max(2, PAIR_BUDGET // scans))
        self.pairs: list[tuple[float, float]] = []  # Dice and weight

    def add(self, labels: Tensor, weight: float, coverage: Tensor) -> None:
        numbered = torch.bucketize(labels, self.values, out_int32=True)
        self.histograms.add(numbered, weight * coverage)
        flat = numbered.cpu().numpy().ravel().astype(np.min_scalar_type(len(self.values)))
        seen = coverage.cpu().numpy().ravel() > 0.5
        for other, other_seen, other_weight in self.recent:
            both = seen & other_seen & ((flat > 0) | (other > 0))
            a, b = flat[both], other[both]
            if (dice := _dice(a, b, np.bincount(np.concatenate([a, b]), minlength=1))) is not None:
                self.pairs.append((dice, weight * other_weight))
        self.recent.append((flat, seen, weight))

    def figures(self) -> dict[str, float | None]:
        scores, weights = np.reshape(self.pairs, (-1, 2)).T
        return {
            "entropy": self.histograms.entropy(),
            "consistency": self.histograms.consistency(),
            "group_dice": float(np.average(scores, weights=weights)) if self.pairs else None,
            "pairs": len(self.pairs),
        }


def mean_dice(a: np.ndarray, b: np.ndarray) -> float | None:
    """Dice averaged over the labels present in either map."""
    either = (a > 0) | (b > 0)
    both = np.stack([a[either], b[either]])
    numbered = both if both.max(initial=0) < both.size else np.union1d(0, both).searchsorted(both)
    return _dice(numbered[0], numbered[1], np.bincount(numbered.ravel()))


def _dice(a: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> float | None:
    """`sizes` counts each label, numbered from the background's 0, in both maps together."""
    shared = np.bincount(a[(a == b) & (a > 0)], minlength=len(sizes))
    present = np.flatnonzero(sizes[1:]) + 1
    return float((2 * shared[present] / sizes[present]).mean()) if len(present) else None


def mean_of(values: Tensor) -> float | None:
    return float(values.mean()) if values.numel() else None
