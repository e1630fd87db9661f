"""One image of a scan: masked, repaired as far as it shows alone, normalised and cropped."""

import numpy as np
import torch
from torch.nn import functional

from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box
from atlas.ops.inpainting import filled
from atlas.preprocess import bias, foreground
from atlas.preprocess.settings import PreprocessSettings
from atlas.preprocess.spikes import find_spikes
from atlas.preprocess.wraparound import unwrapped
from atlas.registration.intensity import normalise
from atlas.registration.scan import MARGIN, Channel, PreparedScan, mask_on


class EmptyImage(ValueError):
    """An image shows no anatomy. The arguments are its name and the cause."""


def prepare_image(
    name: str,
    image: Image,
    mask: Image | None,
    ignore: Image | None,
    settings: PreprocessSettings,
    keeps_units: bool,
    anatomy: Image | None = None,
) -> PreparedScan:
    """One image as a scan. A further channel is given the first one's `anatomy`."""
    sparse = anatomy is not None and is_sparse(image, anatomy)
    array, grid, brain, unknown = _within(image, mask, ignore)
    repairs = []
    array, wrapped = unwrapped(array) if settings.wraparound == "auto" else (array, 0)
    if wrapped:
        repairs.append(
            ("wraparound", f"{wrapped} unsigned values were stored as negative ones, and were restored.")
        )
    if brain is not None and anatomy is None:
        brain = foreground.without_filler(array, brain & ~unknown) | (brain & unknown)
    array, unknown = _without_holes(array, brain, unknown)
    result = normalise(array, brain)
    data, region, is_head = result.data, result.foreground, False
    if not (region & ~unknown).any():
        raise EmptyImage(name, _why_empty(brain, unknown))
    box, grid = _box(region | unknown, grid)
    data, region, unknown = data[box], region[box], unknown[box]
    if not result.stripped:
        body = foreground.enclosed(region)
        is_head = not result.flat or foreground.is_hollow(region, body, grid.spacing)
        region = region | (body & (is_head | (data != 0)))
    if settings.spikes == "auto" and not sparse and (hot := find_spikes(data, region)).any():
        data = filled(data, hot, np.ones_like(hot))
        repairs.append(
            ("spikes", f"voxels that were far too bright were replaced by their surroundings: {hot.sum()}.")
        )
    hidden = Image.of(unknown, grid) if unknown.any() else None
    channel = Channel(
        Image.of(data, grid),
        image.grid,
        result.offset,
        result.level,
        result.stripped,
        hidden,
        None,
        keeps_units or sparse,
    )
    scan = PreparedScan({name: channel}, Image.of(region, grid), {}, is_head)
    if settings.bias == "n4" and not channel.keeps_units:
        gain = bias.n4_gain(channel.image, scan.mask)
        scan = bias.without_bias(scan, name, gain)
        repairs.append(("bias", f"N4 removed a {float(gain.max() / gain.min()):.1f}-fold bias field."))
    for key, note in repairs:
        scan = scan.repaired(key, f"{name}: {note}")
    return scan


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


def _without_holes(
    array: np.ndarray, brain: np.ndarray | None, unknown: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The array with its ignored voxels and those without a number filled in, and its unknown voxels.

    Whole regions without numbers are unknown within a mask, and background if there is none.
    """
    known = np.isfinite(array)
    void = foreground.regions(~known)
    holes = unknown | (~known if brain is not None else ~known & ~void)
    if brain is None:
        return filled(array, holes, known), unknown
    return filled(array, holes & brain, known & brain), unknown | void


def is_sparse(image: Image, anatomy: Image) -> bool:
    """Whether an image is next to 0 in most of the brain, as a map of probabilities or of lesions is."""
    values = np.abs(np.nan_to_num(image.numpy()[mask_on(anatomy, image.grid)]))
    values = values[:: values.size // 50_000 | 1]
    return bool(values.size and np.median(values) <= 0.02 * np.percentile(values, 99))


def cropped_labels(image: Image) -> Image:
    """With background all around, which then continues beyond the file's own field of view."""
    box, grid = _box(image.numpy() != 0, image.grid)
    thick = (np.array(grid.shape) > 1).astype(int)
    data = functional.pad(image.data[box], np.repeat(thick[::-1], 2).tolist())
    return Image(data.contiguous(), grid.region(-thick, data.shape))


def _why_empty(brain: np.ndarray | None, unknown: np.ndarray) -> str:
    if unknown.any() and (brain is None or brain.any()):
        return "all of its anatomy is ignored or is not a number"
    return "nothing stands out from its background" if brain is None else "it does not overlap its mask"


def _box(content: np.ndarray, grid: Grid) -> tuple[tuple[slice, ...], Grid]:
    """The slices and the grid of the part around a boolean mask."""
    first, last = bounding_box(torch.from_numpy(content))
    first, stop = np.maximum(first - MARGIN, 0), np.minimum(last + MARGIN + 1, grid.shape)
    return tuple(map(slice, first, stop)), grid.region(first, stop - first)
