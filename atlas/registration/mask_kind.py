"""Telling how scans were masked, from how bright they are just under their surface."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage
from torch import Tensor

from atlas.geometry.image import Image
from atlas.ops import filters, sampling
from atlas.registration.affine import Moments
from atlas.registration.pair import FOREGROUND
from atlas.registration.scan import PreparedScan

_BRIGHT = 1.25  # times the tissue nearby
_TIGHT, _LOOSE, _UNLIKE = 0.09, 0.2, 3.5  # bright shares of the rim, and the least ratio between two
_RESOLVED = 15.0
_SKULL = 0.55  # times the scalp and the brain
_DONORS = 3
_MINORITY = 0.25  # of the scans of about one age


@dataclass(frozen=True)
class MaskKind:
    """A tight mask stops at the cortex, and a loose one keeps the bright fluid around it.

    Where fluid is dark, as in T1w, all masks look tight: the fluid is then as good as background.
    """

    is_head: bool
    rim: float  # the share of the brain's two outermost layers that is bright
    fluid: float  # how many times brighter than tissue that share is
    detail: float  # voxels to the radius of gyration

    @classmethod
    def of(cls, scan: PreparedScan) -> Self:
        relative, inside = relative_brightness(coarse(scan.image, 50).data)
        rim = relative[inside & ~eroded(inside, 2)].cpu().numpy()
        bright = rim[rim > _BRIGHT]
        fluid = float(np.percentile(bright, 75)) if len(bright) else _BRIGHT
        detail = Moments.of(scan.image.channel(0)).radius / scan.image.grid.voxel_size
        return cls(scan.is_head, len(bright) / max(len(rim), 1), fluid, detail)

    def is_tighter_than(self, other: "MaskKind") -> bool:
        return bool(_is_tighter(self, other))


@dataclass(frozen=True, eq=False)
class MaskKinds:
    """Those of a cohort, with an entry for each scan, so that one can be compared with all at once."""

    is_head: np.ndarray
    rim: np.ndarray
    detail: np.ndarray

    @classmethod
    def of(cls, kinds: Sequence[MaskKind]) -> Self:
        return cls(*map(np.array, zip(*((k.is_head, k.rim, k.detail) for k in kinds), strict=True)))

    def donors(self, scan: int, ages: np.ndarray, weights: np.ndarray) -> list[int]:
        """The scans whose masks one should take; none if its own suits those that have most of `weights`."""
        own, weights = (
            MaskKinds(self.is_head[[scan]], self.rim[[scan]], self.detail[[scan]]),
            weights / weights.sum(),
        )
        looser, tighter = _is_tighter(own, self), _is_tighter(self, own)
        if self.is_head[scan]:
            suitable = ~self.is_head
        elif weights @ looser >= _MINORITY:
            suitable = looser
        elif weights @ tighter > 1 - _MINORITY:
            suitable = tighter
        else:
            return []
        nearest = np.lexsort((-self.rim, np.abs(ages - ages[scan])))
        return nearest[suitable[nearest]][:_DONORS].tolist()


def _is_tighter(own: MaskKind | MaskKinds, other: MaskKind | MaskKinds) -> np.ndarray:
    brains = ~np.logical_or(own.is_head, other.is_head)
    resolved = own.detail > np.minimum(_RESOLVED, 0.8 * other.detail)  # larger voxels blur the fluid away
    return brains & resolved & (own.rim < _TIGHT) & (other.rim > np.maximum(_LOOSE, _UNLIKE * own.rim))


def relative_brightness(data: Tensor) -> tuple[Tensor, Tensor]:
    """A normalised volume divided by the level of the tissue nearby, and where it is not background."""
    inside = data > 4 * FOREGROUND
    inner = eroded(inside, 2).float()
    small = [filters.gaussian(filters.reduce(x, 4), max(data.shape) / 48) for x in (data * inner, inner)]
    level = (small[0] + 1e-3) / (small[1] + 1e-3)
    return data / sampling.on_grid(level, data.shape, np.diag([0.25, 0.25, 0.25, 1])), inside


def has_skull(image: Image) -> bool:
    """Whether a dark layer parts the surface from the core, in a normalised image."""
    data = coarse(image, 20).numpy()
    if min(data.shape) < 8:
        return False
    solid = np.logical_and.reduce([_between_ends(data > 3 * FOREGROUND, axis) for axis in range(3)])
    depth = np.rint(ndimage.distance_transform_edt(np.pad(solid, 1))[1:-1, 1:-1, 1:-1][solid])
    values = data[solid]
    layers = np.array([np.median(values[depth == n]) for n in np.unique(depth)])
    if len(layers) < 6:
        return False
    outer, core = layers[: len(layers) // 2], np.median(layers[len(layers) // 3 :])
    return bool((outer < _SKULL * np.minimum(np.maximum.accumulate(outer), core)).any())


def eroded(mask: Tensor, radius: int) -> Tensor:
    return ~filters.dilate(~mask, radius)


def coarse(image: Image, most: float) -> Image:
    """The first channel, with at most about so many voxels to the anatomy's radius of gyration."""
    image = image.channel(0)
    radius = Moments.of(image).radius
    while radius > 1.2 * most * image.grid.voxel_size:
        image = image.reduced()
    return image


def _between_ends(mask: np.ndarray, axis: int) -> np.ndarray:
    backwards = np.logical_or.accumulate(np.flip(mask, axis), axis)
    return np.logical_or.accumulate(mask, axis) & np.flip(backwards, axis)
