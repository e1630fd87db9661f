"""Slices of volumes as pictures inside a page. Grids are RAS-aligned, and left is shown on the left."""

import base64
import colorsys
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy  # its subpackages load on first use
from PIL import Image as Picture

from atlas.geometry.grid import Grid
from atlas.ops.masks import quantiles

_OPENING = 0.25  # from the brain's centre, in standard deviations of its voxels: off the midline
_RATE_COLOURS = [(120, 235, 255), (30, 100, 235), (70, 70, 80), (215, 50, 40), (255, 235, 90)]


@dataclass(frozen=True, eq=False)
class Extent:
    """Where a brain lies, in voxels: the mean and standard deviation of its indices."""

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray) -> Self:
        flat = mask.sum(2)
        moments = []
        for profile in (flat.sum(1), flat.sum(0), mask.sum((0, 1))):
            index, weights = np.arange(len(profile)), profile + 1e-9
            centre = np.average(index, weights=weights)
            moments.append((centre, np.sqrt(np.average((index - centre) ** 2, weights=weights))))
        return cls(*np.array(moments).T)

    def cut(self, depth: float) -> np.ndarray:
        return self.centre + depth * self.spread

    @property
    def opening(self) -> np.ndarray:
        """The point through which a viewer's planes pass at first."""
        return self.cut(_OPENING)


def cut_axes(grid: Grid) -> list[int]:
    """The axes to slice across: all three, or the thin one of a 2D grid."""
    return [axis for axis in range(3) if axis not in grid.axes][:1] or [0, 1, 2]


def thumbnail_planes(grid: Grid, extent: Extent, pixels: int) -> list[Grid]:
    """Square slices that frame the brain, with room for one a quarter larger."""
    spacing = 5.6 * float((extent.spread * grid.spacing).max()) / pixels
    squares = []
    for axis in cut_axes(grid):
        thin = np.arange(3) == axis
        shape = np.where(thin, 1, pixels)
        affine = np.diag([spacing, spacing, spacing, 1.0])
        affine[:3, 3] = grid.world(extent.cut(_OPENING * thin)) - spacing * (shape - 1) / 2
        squares.append(Grid(tuple(shape), affine))
    return squares


def montage(rows: Sequence[Sequence[Grid]], values: Callable[[Grid], np.ndarray]) -> np.ndarray:
    """The values on each plane, upright and side by side, centred in rows of equal height."""
    tiles = [[np.rot90(values(plane).squeeze(plane.shape.index(1))) for plane in row] for row in rows]
    height = max(len(tile) for tile in tiles[0])
    pads = [((height - len(tile)) // 2, (height - len(tile) + 1) // 2) for tile in tiles[0]]
    return np.block(
        [[np.pad(tile, (pad, (0, 0))) for tile, pad in zip(row, pads, strict=True)] for row in tiles]
    )


def grey_range(values: np.ndarray) -> tuple[float, float]:
    """From 0 (or the darkest tissue, if negative) to nearly the brightest value."""
    tissue = values[values != 0]
    low, high = quantiles(tissue, [0.005, 0.997]) if tissue.size else (0.0, 1.0)
    return min(low, 0.0), high


def grey_levels(values: np.ndarray, ends: tuple[float, float] | None = None) -> np.ndarray:
    """Scale to uint8, by default over their `grey_range`."""
    low, high = ends or grey_range(values)
    levels = np.clip((values - low) * (255 / max(high - low, 1e-20)), 0, 255)
    return (levels * (values != 0)).round().astype(np.uint8)


def grey_picture(values: np.ndarray, quality: int = 93) -> str:
    return _data_url(Picture.fromarray(grey_levels(values)), "JPEG", quality=quality, optimize=True)


def outlined_picture(values: np.ndarray, own: np.ndarray, used: np.ndarray) -> str:
    """A grey montage with the edges of two masks: the scan's `own` in orange, and the one `used` in green."""
    colours = np.repeat(grey_levels(values)[..., None], 3, -1)
    for mask, colour in (own, (255, 150, 30)), (used, (60, 230, 110)):
        colours[(mask > 0.5) & ~scipy.ndimage.binary_erosion(mask > 0.5)] = colour
    return _data_url(Picture.fromarray(colours), "JPEG", quality=85, subsampling=0)


def tinted_picture(values: np.ndarray, labels: np.ndarray) -> str:
    """A grey montage, and below it the same under its labels' colours, if it has any."""
    grey = np.repeat(grey_levels(values)[..., None], 3, -1)
    tinted = grey.copy()
    for value in np.unique(labels[labels > 0]).astype(int).tolist():
        tinted[labels == value] = 0.5 * (grey[labels == value] + np.array(label_colour(value)))
    rows = np.concatenate([grey, tinted]) if labels.any() else grey
    return _data_url(Picture.fromarray(rows), "JPEG", quality=88, subsampling=0)


def label_colour(value: int) -> tuple[int, ...]:
    """Hues a golden angle apart, so that labels with neighbouring numbers differ."""
    slot = (value - 1) % 255
    rgb = colorsys.hsv_to_rgb(
        slot * 0.381966 % 1, (0.85, 0.6)[slot // 15 % 2], (1.0, 0.7, 0.85)[slot // 5 % 3]
    )
    return tuple(round(255 * part) for part in rgb)


def rate_colours(count: int) -> np.ndarray:
    """Return `count` RGB colours (count, 3), from the fastest loss through grey to the fastest gain."""
    stops = np.linspace(0, count - 1, len(_RATE_COLOURS))
    return np.stack(
        [np.interp(np.arange(count), stops, part) for part in np.transpose(_RATE_COLOURS)], 1
    ).round()


def _data_url(picture: Picture.Image, kind: str, **options: int) -> str:
    content = io.BytesIO()
    picture.save(content, kind, **options)
    return f"data:image/{kind.lower()};base64,{base64.b64encode(content.getvalue()).decode()}"
