"""The quality of a scan's own voxels: noise, jumps from slice to slice, and thick slices."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from atlas.ops import filters
from atlas.registration.affine import Moments
from atlas.registration.scan import PreparedScan

_AROUND = 3  # slices on each side, against which a jump is measured
_SMALL_SLICE = 0.3  # of the largest slice's area: smaller ones hold too few voxels to judge


@dataclass(frozen=True)
class Acquisition:
    noise: float  # a standard deviation, as a share of the level of tissue
    jump: float  # the most that two neighbouring slices differ, in times what the slices around them do
    ripple: float  # along the worst axis, how much neighbouring slices differ, in times those two apart
    thickness: float  # by how much a voxel's longest side exceeds its shortest, in radii of gyration

    @classmethod
    def of(cls, scan: PreparedScan) -> Self:
        data, grid = scan.image.data, scan.image.grid
        known = scan.mask.data * (data != 0)
        for region in scan.unknown, scan.first.assumed:
            known = known if region is None else known * (1 - region.data)
        inner = (filters.window_mean(known, 1) > 0.99).float()
        steps = [[_differences(data, inner, axis, gap) for gap in (1, 2)] for axis in grid.axes]
        return cls(
            _noise(data, inner, grid.axes),
            max(_jump(*one) for one, _ in steps),
            max(float(one[0].sum() / max(two[0].sum(), 1e-9)) for one, two in steps),
            float(np.ptp(grid.spacing[list(grid.axes)]) / Moments.of(scan.mask).radius),
        )


def _differences(data: Tensor, inner: Tensor, axis: int, gap: int) -> tuple[np.ndarray, np.ndarray]:
    """By slice: the sum of the absolute differences to the slice `gap` further on, and their number."""
    length, others = max(data.shape[axis] - gap, 0), [n for n in range(3) if n != axis]
    (a, b), (here, there) = (
        (x.narrow(axis, 0, length), x.narrow(axis, x.shape[axis] - length, length)) for x in (data, inner)
    )
    both = here * there
    return ((a - b).abs_() * both).sum(others).cpu().numpy(), both.sum(others).cpu().numpy()


def _jump(sums: np.ndarray, counts: np.ndarray) -> float:
    large = counts > _SMALL_SLICE * counts.max(initial=0)
    means = sums[large] / counts[large]
    if len(means) <= 2 * _AROUND:
        return 1.0
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(means, _AROUND, "edge"), 2 * _AROUND + 1)
    around = np.delete(windows, [_AROUND - 1, _AROUND, _AROUND + 1], 1).max(1)  # a jump may be smeared
    return float((means / around.clip(0.2 * means.mean() + 1e-9)).max())


def _noise(data: Tensor, inner: Tensor, axes: tuple[int, ...]) -> float:
    """From the finest diagonal wavelet coefficients, which anatomy hardly reaches (Donoho and Johnstone)."""
    for axis in axes:
        length = data.shape[axis] // 2 * 2
        even, odd = ([slice(None)] * axis + [slice(first, length, 2)] for first in (0, 1))
        data, inner = (data[*even] - data[*odd]) / 2**0.5, inner[*even] * inner[*odd]
    values = data[inner > 0].abs()
    return float(values.median()) / 0.6745 if len(values) else 0.0
