"""The quality of a scan's own voxels: noise, blur, motion, ghosts and thick slices."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from atlas.analysis.scan.regions import coarsened
from atlas.geometry.image import Image, resample
from atlas.ops import filters, masks
from atlas.ops.slices import slice_sums
from atlas.registration.affine.search import Moments
from atlas.registration.scan import PreparedScan

_AROUND = 3  # slices on each side, against which a jump is measured
_MOST_JUMP, _MOST_SLIDE = 2.0, 0.8  # beyond which each does harm
_SLICE_BLUR = 1.5  # voxels, within a slice, before its shift is measured
_NEAREST_GHOST = 0.4  # radii: at less, a gyrus meets its neighbour
_SMALL_SLICE = 0.3  # of the largest slice's area: smaller ones hold too few voxels to judge
_LEAST_FLOW = 400  # voxels in a slice. With fewer, a third of clean phantoms seem to slide
_COARSE = 0.053  # radii: the voxel size at which detail is measured, which gives a brain 60,000 voxels
_EDGE = 0.03  # radii: the depth of a mask's edge, which is about 1.7 mm in an adult


@dataclass(frozen=True)
class Acquisition:
    """The signs that need no template. Lengths are in radii of gyration of the brain."""

    noise: float  # a standard deviation, as a share of the level of tissue
    blur: float  # the strength of coarse detail, in times that of fine detail
    jump: float  # the largest difference between neighbouring slices, in times that of the slices around them
    slide: float  # the largest part of that difference that a shift explains, likewise
    ripple: float  # along the worst axis, how much neighbouring slices differ, in times those two apart
    ghost: float  # the correlation of its detail with a copy that is shifted far along one axis
    edge: float  # the intensity just inside its mask, as a share of the level of tissue
    thickness: float  # by how much a voxel's longest side exceeds its shortest
    jump_at: tuple[float, ...] = ()  # the plane of its `jerk`: p·(x, y, z, 1) is the distance from it in mm

    @property
    def jerk(self) -> float:
        """The greater of `jump` and `slide`, in times its limit."""
        return float(np.maximum(self.jump / _MOST_JUMP, self.slide / _MOST_SLIDE))

    @classmethod
    def of(cls, scan: PreparedScan) -> Self:
        data, grid = scan.image.data, scan.image.grid
        known = scan.mask.data * data.clone().ne_(0)
        for region in scan.unknown, scan.first.assumed:
            known = known if region is None else known * (1 - region.data)
        inner, radius = masks.as_floats(filters.interior(known)), Moments.of(scan.mask).radius
        by_axis = [
            slice_sums(data, filters.gaussian(data, _SLICE_BLUR * (np.arange(3) != axis)), inner, axis)
            for axis in grid.axes
        ]
        edge = known * (1 - filters.gaussian(scan.mask.data, (_EDGE * radius / grid.spacing).clip(0.5)))
        coarse = coarsened(scan.image, _COARSE * radius)
        inside = filters.interior(resample(Image(known, grid), coarse.grid).data.gt_(0.5))
        finest, fine, broad = (filters.regional_mean(coarse.data, inside, sigma) for sigma in (0.7, 1.0, 2.0))
        jumps, slides = (
            [_jumps(*sums[:2]) for sums in by_axis],
            [_slides(sums[4:], sums[1]) for sums in by_axis],
        )
        jerks = [np.maximum(a / _MOST_JUMP, b / _MOST_SLIDE) for a, b in zip(jumps, slides, strict=True)]
        worst, axis = max(zip(jerks, grid.axes, strict=True), key=lambda pair: pair[0].max())
        return cls(
            noise=_noise(data, inner, grid.axes),
            blur=_ratio(((fine - broad) * inside).abs(), ((coarse.data - finest) * inside).abs()),
            jump=max(float(each.max()) for each in jumps),
            slide=max(float(each.max()) for each in slides),
            ripple=max(_ratio(sums[0], sums[2]) for sums in by_axis),
            ghost=_ghost(coarse, inside, radius),
            edge=0.0 if scan.is_region else _ratio(edge * data, edge),
            thickness=float(np.ptp(grid.spacing[list(grid.axes)]) / radius),
            jump_at=tuple(
                ((grid.inverse[axis] - [0, 0, 0, worst.argmax() + 0.5]) * grid.spacing[axis]).tolist()
            ),
        )


def _ratio(a: Tensor | np.ndarray, b: Tensor | np.ndarray) -> float:
    """Of two sums."""
    return float(a.sum()) / max(float(b.sum()), 1e-9)


def _nearby(values: np.ndarray) -> np.ndarray:
    """In a new second axis, the values of the slices around each one. The first and last are repeated."""
    return values.take(np.arange(len(values))[:, None] + np.arange(-_AROUND, _AROUND + 1), 0, mode="clip")


def _jumps(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each slice's `jump` along one axis, from the differences of neighbouring slices and their number."""
    large = counts > _SMALL_SLICE * counts.max(initial=0)
    means, found = sums[large] / counts[large], np.zeros(len(counts))
    if len(means) <= 2 * _AROUND:
        return found + 1
    around = np.delete(_nearby(means), [_AROUND - 1, _AROUND, _AROUND + 1], 1).max(1)  # a jump may be smeared
    found[large] = means / around.clip(0.2 * means.mean() + 1e-9)
    return found


def _slides(products: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each slice's `slide` along one axis. Its shift is its optical flow to the next (Lucas and Kanade)."""
    large, found = counts > max(_SMALL_SLICE * counts.max(initial=0), _LEAST_FLOW), np.zeros(len(counts))
    if large.sum() <= 2 * _AROUND:
        return found
    means = (products[:, large] / counts[large]).T[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    slopes, differences = means[:, :2, :2], means[:, 2, 2]
    shifts = (np.linalg.pinv(slopes) @ means[:, :2, 2:])[..., 0]
    shifts -= np.median(_nearby(shifts), 1)  # a tilt shifts them all
    explained = np.einsum("ni,nij,nj->n", shifts, slopes, shifts)
    usual = np.median(_nearby(differences), 1)
    found[large] = np.sqrt(explained / usual.clip(0.2 * differences.mean() + 1e-12))
    return found


def _ghost(coarse: Image, inside: Tensor, radius: float) -> float:
    """The highest autocorrelation of an image's detail along a voxel axis, beyond `_NEAREST_GHOST`."""
    detail = coarse.data - filters.gaussian(coarse.data, 1.0)
    whole, within = detail.cpu().numpy(), (detail * filters.interior(inside.float())).cpu().numpy()
    peaks = [0.0]
    for axis in coarse.grid.axes:
        others = [n for n in range(3) if n != axis]
        slices = np.tensordot(within, whole, (others, others))  # the product of each slice with each
        shifts = np.subtract.outer(*map(np.arange, slices.shape))
        products = np.bincount((shifts - shifts.min()).ravel(), slices.ravel())
        far = np.abs(np.unique(shifts)) >= np.ceil(_NEAREST_GHOST * radius / coarse.grid.spacing[axis])
        peaks.append(float(products[far].max(initial=0) / max(slices.trace(), 1e-9)))
    return max(peaks)


def _noise(data: Tensor, inner: Tensor, axes: tuple[int, ...]) -> float:
    """The deviation of noise, from the finest diagonal wavelet coefficients (Donoho and Johnstone)."""
    for axis in axes:
        length = data.shape[axis] // 2 * 2
        even, odd = ([slice(None)] * axis + [slice(first, length, 2)] for first in (0, 1))
        data, inner = (data[*even] - data[*odd]) / 2**0.5, inner[*even] * inner[*odd]
    values = masks.selected(data, masks.above(inner, 0)).abs().cpu().numpy()
    return masks.median(values) / 0.6745 if len(values) else 0.0
