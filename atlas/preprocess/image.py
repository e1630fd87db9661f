"""Preparing one image: its mask, the repairs that need no reference, normalisation and cropping."""

from dataclasses import replace

import numpy as np
import torch
from torch.nn import functional

from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box
from atlas.ops.inpainting import filled
from atlas.preprocess import bias, foreground
from atlas.preprocess.padding import without_padding
from atlas.preprocess.sample import TAIL, brightest, sample_of
from atlas.preprocess.settings import PreprocessSettings
from atlas.preprocess.spikes import find_spikes
from atlas.preprocess.wraparound import unwrapped
from atlas.registration.intensity import normalise
from atlas.registration.scan import MARGIN, Channel, PreparedScan, mask_on

_NEXT_TO_ZERO = 0.02  # of its brightest voxels. It was not fitted to data: tissue is never nearly so dark.
# Of the level of tissue. If the darkest voxels lie further below an image's faces, those show tissue and not
# background. A real stack has 0.005, and fetuses in synthetic maternal tissue have 0.7.
_BELOW_BACKGROUND = 0.2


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
    is_region: bool = False,
) -> PreparedScan:
    """Return a scan with `image` as its one channel, named `name`, and a note for each repair.

    For a further channel, `anatomy` is the first channel's mask. An image that `keeps_units` also keeps its
    bias field and its extreme values. Raises `EmptyImage` if the image shows no anatomy.
    """
    keeps_units = keeps_units or (anatomy is not None and is_sparse(image, anatomy))
    repairs = []
    if mask is None and not keeps_units and settings.outline == "auto":
        given, image = image, without_padding(image)
        repairs += [("outline", "its blank edges were told from its background.")] * (image is not given)
    array, grid, brain, unknown = _within(image, mask, ignore)
    array, wrapped = unwrapped(array) if settings.wraparound == "auto" and not keeps_units else (array, 0)
    if wrapped:
        repairs.append(
            ("wraparound", f"{wrapped} unsigned values were stored as negative ones, and were restored.")
        )
    if brain is not None and anatomy is None:
        brain = foreground.without_filler(array, brain & ~unknown) | (brain & unknown)
    array, unknown = _without_holes(array, brain, unknown)
    result = normalise(array, brain)
    if not result.flat and (
        is_region or np.quantile(sample_of(result.data.ravel()), TAIL) < -_BELOW_BACKGROUND
    ):
        result = replace(normalise(array, np.isfinite(array)), stripped=False, flat=False)
    data, region, is_head = result.data, result.foreground, False
    if not (region & ~unknown).any():
        raise EmptyImage(name, _why_empty(brain, unknown))
    box, grid = _box(region | unknown, grid)
    data, region, unknown = data[box], region[box], unknown[box]
    if not result.stripped:
        body = foreground.enclosed(region)
        is_head = not is_region and (not result.flat or foreground.is_hollow(region, body, grid.spacing))
        region = region | (body & (is_head | (data != 0)))
    if settings.spikes == "auto" and not keeps_units and (hot := find_spikes(data, region)).any():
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
        keeps_units,
    )
    scan = PreparedScan({name: channel}, Image.of(region, grid), {}, is_head, is_region=is_region)
    if settings.bias == "n4" and not keeps_units:
        gain = bias.n4_gain(channel.image, scan.mask)
        scan = bias.without_bias(scan, name, gain)
        repairs.append(("bias", f"N4 removed a {float(gain.max() / gain.min()):.1f}-fold bias field."))
    for key, note in repairs:
        scan = scan.repaired(key, f"{name}: {note}")
    return scan


def _within(
    image: Image, mask: Image | None, ignore: Image | None
) -> tuple[np.ndarray, Grid, np.ndarray | None, np.ndarray]:
    """Return the values, their grid, the mask and the ignored voxels. Values that must not count are 0."""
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
    """Fill in the ignored voxels and those that hold no number. Return the array and its unknown voxels.

    A whole region without numbers is unknown if the scan has a mask, and background if it has none.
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
    return bool(values.size and np.median(sample_of(values)) <= _NEXT_TO_ZERO * brightest(values))


def cropped_labels(image: Image) -> Image:
    """A label map cropped to its labels, with a border of background that resampling continues outward."""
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
