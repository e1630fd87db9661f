"""The quality of a scan's own voxels: noise, motion between slices, ghosts and thick slices."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, ndimage
from torch import Tensor

from atlas.geometry.image import Image
from atlas.ops import filters
from atlas.registration.affine.interior import VOXEL
from atlas.registration.affine.search import Moments
from atlas.registration.scan import PreparedScan

_AROUND = 3  # slices on each side, against which a jump is measured
_NEAREST_GHOST = 0.4  # radii: at less, a gyrus meets its neighbour
_SMALL_SLICE = 0.3  # of the largest slice's area: smaller ones hold too few voxels to judge


@dataclass(frozen=True)
class Acquisition:
    noise: float  # a standard deviation, as a share of the level of tissue
    jump: float  # the most that two neighbouring slices differ, in times what the slices around them do
    slide: (
        float  # the most that a slice has moved against its neighbour beyond what those around do, in radii
    )
    ripple: float  # along the worst axis, how much neighbouring slices differ, in times those two apart
    ghost: float  # the correlation of its edges with a copy that is shifted far along one axis
    thickness: float  # by how much a voxel's longest side exceeds its shortest, in radii of gyration

    @classmethod
    def of(cls, scan: PreparedScan) -> Self:
        data, grid = scan.image.data, scan.image.grid
        known = scan.mask.data * (data != 0)
        for region in scan.unknown, scan.first.assumed:
            known = known if region is None else known * (1 - region.data)
        inner = filters.interior(known).float()
        steps = [[_differences(data, inner, axis, gap) for gap in (1, 2)] for axis in grid.axes]
        radius = Moments.of(scan.mask).radius
        return cls(
            _noise(data, inner, grid.axes),
            max(_jump(*one) for one, _ in steps),
            max(_slide(data, inner, axis) for axis in grid.axes),
            max(float(one[0].sum() / max(two[0].sum(), 1e-9)) for one, two in steps),
            _ghost(scan.image, inner, radius),
            float(np.ptp(grid.spacing[list(grid.axes)]) / radius),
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


def _slide(data: Tensor, inner: Tensor, axis: int) -> float:
    """Each slice's shift against the next is their optical flow as a whole (Lucas and Kanade)."""
    plane, length = [n for n in range(3) if n != axis], data.shape[axis] - 1
    smooth = filters.gaussian(data, [0.0 if n == axis else 1.5 for n in range(3)])
    a, b, here, there = (x.narrow(axis, first, length) for x in (smooth, inner) for first in (0, 1))
    both, middle = here * there, (a + b) / 2
    terms = [*(filters.derivative(middle, n) * both for n in plane), (b - a) * both]
    counts = both.sum(plane).cpu().numpy()
    large = counts > _SMALL_SLICE * counts.max(initial=0)
    if large.sum() <= 2 * _AROUND:
        return 0.0
    sums = np.array([[(x * y).sum(plane).cpu().numpy() for y in terms] for x in terms]).transpose(2, 0, 1)
    means = sums[large] / counts[large, None, None]
    slopes, differences = means[:, :2, :2], means[:, 2, 2]
    shifts = (np.linalg.pinv(slopes) @ means[:, :2, 2:])[..., 0]
    shifts -= ndimage.median_filter(shifts, (2 * _AROUND + 1, 1), mode="nearest")  # a tilt shifts them all
    explained = np.einsum("ni,nij,nj->n", shifts, slopes, shifts)
    usual = ndimage.median_filter(differences, 2 * _AROUND + 1, mode="nearest")
    return float(np.sqrt(explained / usual.clip(0.2 * differences.mean() + 1e-12)).max())


def _ghost(image: Image, inner: Tensor, radius: float) -> float:
    factor = max(1, round(VOXEL * radius / image.grid.voxel_size))
    coarse, inside = image.reduced(factor), filters.reduce(inner, factor) > 0.99
    edges = coarse.data - filters.gaussian(coarse.data, 1.0)
    whole, within = (
        edges.cpu().numpy(),
        (edges * filters.window_mean(inside.float(), 1).gt(0.99)).cpu().numpy(),
    )
    peaks = [0.0]
    for axis in coarse.grid.axes:
        length, others = 2 * whole.shape[axis], tuple(n for n in range(3) if n != axis)
        spectra = fft.rfft(within, length, axis) * fft.rfft(whole, length, axis).conj()
        products = fft.irfft(spectra.sum(others), length)
        nearest = int(np.ceil(_NEAREST_GHOST * radius / coarse.grid.spacing[axis]))
        peaks.append(float(products[nearest:-nearest].max(initial=0) / max(products[0], 1e-9)))
    return max(peaks)


def _noise(data: Tensor, inner: Tensor, axes: tuple[int, ...]) -> float:
    """From the finest diagonal wavelet coefficients, which anatomy hardly reaches (Donoho and Johnstone)."""
    for axis in axes:
        length = data.shape[axis] // 2 * 2
        even, odd = ([slice(None)] * axis + [slice(first, length, 2)] for first in (0, 1))
        data, inner = (data[*even] - data[*odd]) / 2**0.5, inner[*even] * inner[*odd]
    values = data[inner > 0].abs()
    return float(values.median()) / 0.6745 if len(values) else 0.0
