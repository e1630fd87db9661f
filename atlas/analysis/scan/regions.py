"""The regions and structures of a registered scan whose intensities the atlas does not explain."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.groupwise.template import Patch
from atlas.ops import filters, masks
from atlas.registration.padding import has_bright_fluid

# In clean adults, fetuses and mice, at most 0.5% of the brain has a regional log ratio beyond this.
_MOST_LOG_RATIO = 0.3
_CURVE_POINTS = 12
# Of the level of tissue. Clean adults' structures move up to 0.03 towards fluid, and 0.06 under a bias field.
# A corpus callosum that was replaced by fluid moved at least 0.18.
MOST_DEPARTURE = 0.12
_FLUID = 0.1  # of the level of tissue: a structure that lies further towards fluid in the template is fluid
_SMALLEST = 0.001  # of the brain: in a smaller structure, partial volumes alone move the level as far


def coarsened(image: Image, size: float) -> Image:
    """An image smoothed and resampled about its centre, on voxels of at least `size` mm along each axis."""
    last = np.array(image.grid.shape) - 1
    scales = np.where(last > 0, np.maximum(size / image.grid.spacing, 1), 1)
    gaps = np.floor(last / scales)
    matrix = image.grid.affine @ affine.from_parts(np.diag(scales), (last - gaps * scales) / 2)
    return resample(image.smoothed_for(size), Grid(tuple(gaps + 1), matrix))


def matched(template: Tensor, scan: Tensor, inner: Tensor) -> Tensor:
    """The template with the scan's contrast: its median and range between deciles in the mask `inner`."""
    (a, b, c), (x, y, z) = (masks.quantiles(_within(v, inner), [0.1, 0.5, 0.9]) for v in (template, scan))
    return (template - b) * ((z - x) / max(c - a, 1e-6)) + y


def outlying_patches(expected: Tensor, scan: Tensor, inner: Tensor) -> Tensor:
    """A mask of the solid patches that are far brighter or darker than the `matched` template near them."""
    spread = masks.median(np.abs(_within(scan - expected, inner))) / 0.6745
    high, low = _highest_nearby(expected), -_highest_nearby(-expected)
    beyond = ((scan - high).maximum(low - scan) > max(3 * spread, 0.2)) & inner
    return filters.dilate(filters.window_mean(beyond.float(), 1) > 0.5, 1) & beyond


def outlying_regions(template: Tensor, scan: Tensor, inner: Tensor) -> Tensor:
    """A mask of the regions of `scan` whose mean is far from what the same tissue has elsewhere in that scan.

    The template only says which voxels are of one tissue, so another site's contrast does not count. Give
    both in the scan's space: registration shrinks a region that it cannot match to a thin line.
    """
    theirs, ours = (_within(volume, inner) for volume in (template, scan))
    groups = np.array_split(theirs.argsort(), min(_CURVE_POINTS, len(theirs)))
    x, y = ([masks.median(values[group]) for group in groups] for values in (theirs, ours))
    expected = np.zeros(scan.shape, np.float32)
    expected[inner.cpu().numpy()] = np.interp(theirs, x, y)
    volumes = scan * masks.as_floats(inner), scan.new_tensor(expected)
    found, usual = (filters.gaussian(volume, 2.0).clamp_(min=1e-6) for volume in volumes)
    return masks.above((found / usual).log_().abs_(), _MOST_LOG_RATIO) & inner


def departures(
    labels: Mapping[int, Patch], template: np.ndarray, scan: np.ndarray, known: np.ndarray, brain: np.ndarray
) -> dict[int, float]:
    """By label, how far a structure's level has moved towards that of fluid, in units of the level of tissue.

    All volumes lie on the grid of the carried `labels`. `known` is 1 where the scan shows anatomy. The scan's
    contrast is taken out by a robust line through all structures, and its bias field by the median around
    each. Fluid and small structures are left out.
    """
    whole, inside = float(brain.sum()), (brain > 0.99) & (known > 0)
    weights = {index: patch.values**2 * inside[patch.box] for index, patch in labels.items()}
    weights = {index: each / each.sum() for index, each in weights.items() if each.sum() > _SMALLEST * whole}
    if len(weights) < 5:  # too few for a robust line
        return {}
    theirs, ours = (
        np.array([(each * volume[labels[index].box]).sum() for index, each in weights.items()])
        for volume in (template, scan)
    )
    runs, rises = np.subtract.outer(theirs, theirs), np.subtract.outer(ours, ours)
    slope = float(np.median(rises[runs > 0] / runs[runs > 0])) if runs.any() else 0.0  # Theil and Sen
    found, sign = {}, 1 if has_bright_fluid(template[inside][::7]) else -1
    for index, level, own in zip(weights, theirs, ours, strict=True):
        box = labels[index].box
        if slope > 0 and sign * (level - 1) < _FLUID:
            around = inside[box]
            usual = masks.median(scan[box][around][::7] / slope - template[box][around][::7])
            found[index] = sign * float(own / slope - level - usual)
    return found


def _within(volume: Tensor, mask: Tensor) -> np.ndarray:
    return masks.selected(volume, mask).cpu().numpy()


def _highest_nearby(volume: Tensor) -> Tensor:
    """The maximum of each voxel's 3×3×3 neighbourhood. Axis by axis is many times as fast as pooling."""
    for axis, length in enumerate(volume.shape):
        padded = torch.cat([volume.narrow(axis, 0, 1), volume, volume.narrow(axis, length - 1, 1)], axis)
        volume = volume.maximum(padded.narrow(axis, 0, length)).maximum(padded.narrow(axis, 2, length))
    return volume
