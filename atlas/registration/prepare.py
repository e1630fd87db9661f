"""From a scan's images to a `PreparedScan`: what can be mended without another scan to compare with."""

from collections.abc import Collection, Mapping

import numpy as np
import torch

from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box
from atlas.registration import repair, shading
from atlas.registration.intensity import Normalised, normalise
from atlas.registration.mask_kind import has_skull
from atlas.registration.scan import Channel, PreparedScan, mask_on

MARGIN = 4  # voxels kept around the anatomy
_GROSS_SHADING = 3.0  # fold, from end to end: no anatomy is so lopsided


class EmptyImage(ValueError):
    """An image shows no anatomy. The arguments are its name and the cause."""


def prepare(
    images: Mapping[str, Image],
    mask: Image | None = None,
    labels: Mapping[str, Image] | None = None,
    ignore: Image | None = None,
    quantitative: Collection[str] = (),
) -> PreparedScan:
    """A scan from its images on the CPU. Without a mask, the first image's foreground stands in for it.

    No value outside `mask` or under `ignore` has any effect. `quantitative` images keep their shading.
    """
    channels, firsts, notes = {}, [], []
    for name, image in images.items():
        array, grid, brain, unknown = _within(image, mask, ignore)
        result, unknown, mended = _mended(array, grid, brain, unknown, name in quantitative)
        if not (result.foreground & ~unknown).any():
            raise EmptyImage(name, _why_empty(brain, unknown))
        box, grid = _box(result.foreground | unknown, grid)
        hidden = Image.of(unknown[box], grid) if unknown.any() else None
        normalised = Image.of(result.data[box], grid)
        channels[name] = Channel(normalised, image.grid, result.offset, result.level, result.stripped, hidden)
        firsts.append((Image.of(result.foreground[box], grid), result.flat))
        notes += [f"{name}: {note}" for note in mended]
    maps = {}
    for name, image in (labels or {}).items():
        box, grid = _box(image.numpy() != 0, image.grid)
        maps[name] = Image(image.data[box].contiguous(), grid)
    (foreground, flat), first = firsts[0], next(iter(channels.values()))
    is_head = not first.stripped and (not flat or has_skull(first.image))
    return PreparedScan(channels, foreground, maps, is_head, tuple(notes))


def _within(
    image: Image, mask: Image | None, ignore: Image | None
) -> tuple[np.ndarray, Grid, np.ndarray | None, np.ndarray]:
    """The values, their grid, the mask and the ignored voxels, without any value that must not count."""
    array, grid = image.numpy(), image.grid
    ignored = np.zeros(grid.shape, bool) if ignore is None else mask_on(ignore, grid)
    if mask is None:
        return array if ignore is None else np.where(ignored, np.float32(0), array), grid, None, ignored
    brain = mask_on(mask, grid)
    box, grid = _box(brain | ignored, grid)
    return np.where(brain[box] & ~ignored[box], array[box], np.float32(0)), grid, brain[box], ignored[box]


def _mended(
    array: np.ndarray, grid: Grid, brain: np.ndarray | None, unknown: np.ndarray, quantitative: bool
) -> tuple[Normalised, np.ndarray, list[str]]:
    """The normalised image, its unknown voxels, and what was done to it."""
    notes = []
    array, wrapped = repair.unwrapped(array)
    if wrapped:
        notes.append(f"{wrapped} unsigned values were stored as negative ones, and were restored.")
    known, holes = np.isfinite(array), unknown
    if not known.all():  # whole regions without numbers are unknown in a mask, and background without one
        lost = repair.strays(~known)
        unknown = unknown if brain is None else unknown | (~known & ~lost)
        holes = unknown | lost
    if brain is not None:
        known, holes = known & brain, holes & brain
    array = repair.filled(array, holes, known)
    result = normalise(array, brain)
    index, points = shading.sample(torch.from_numpy(np.ascontiguousarray(result.foreground)), grid)
    if not len(index):
        return result, unknown, notes
    values = torch.from_numpy(result.data.take(index.numpy()))
    slope = shading.fit(points[values > 0], values[values > 0].log(), linear=True)
    if not quantitative and (fold := shading.fold(slope, points)) > _GROSS_SHADING:
        even = result.data / shading.gain(slope, grid, points).numpy()
        result = normalise(even * np.float32(result.level) + np.float32(result.offset), brain)
        notes.append(f"a {fold:.0f}-fold shading from one side to the other was removed.")
    hot = repair.spikes(result.data, float(np.percentile(np.abs(result.data.take(index.numpy())), 99)))
    if hot.any():
        result.data[...] = repair.filled(result.data, hot, np.ones_like(hot))
        notes.append(f"voxels that were far too bright were replaced by their surroundings: {hot.sum()}.")
    return result, unknown, notes


def _why_empty(brain: np.ndarray | None, unknown: np.ndarray) -> str:
    if unknown.any() and (brain is None or brain.any()):
        return "all of its anatomy is ignored or is not a number"
    return "nothing stands out from its background" if brain is None else "it does not overlap its mask"


def _box(content: np.ndarray, grid: Grid) -> tuple[tuple[slice, ...], Grid]:
    """The slices and the grid of the part around a boolean mask."""
    first, last = bounding_box(torch.from_numpy(content))
    first, stop = np.maximum(first - MARGIN, 0), np.minimum(last + MARGIN + 1, grid.shape)
    return tuple(map(slice, first, stop)), grid.region(first, stop - first)
