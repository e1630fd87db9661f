"""Blank edges around an image whose own background has another level, as resampling leaves them."""

import numpy as np
import torch

from atlas.geometry.image import Image, bounding_box, row_ends
from atlas.ops import filters
from atlas.preprocess.foreground import regions
from atlas.preprocess.sample import TAIL, sample_of

# By dimension, the least share of its bounding box that a field of view fills. An oblique one fills 0.8.
_BOX = {3: 2 / 3, 2: 0.9}  # a brain fills half of its box, and a slice of it nearly 0.8
# As a share of the anatomy's contrast, the most by which values differ and are still one level. Backgrounds
# with 8% of noise spread over 0.07, and the faces of real crops and slabs over 0.3 or more.
_LEVEL = 0.1


def without_padding(image: Image) -> Image:
    """The image without its blank edges, if they border on an even background of another level.

    Otherwise the blank would pass for the background, and the whole box for anatomy. Straight edges are
    cropped, and what is left of the blank is filled with the background's values.
    """
    array, grid = image.numpy(), image.grid
    faces = np.concatenate([array.take([0, -1], axis).ravel() for axis in grid.axes])
    filler = 0 if (faces == 0).any() or np.isnan(faces).any() else faces.min()
    blank = np.isnan(array) | (array == filler)
    if np.count_nonzero(blank) < blank.size / max(grid.shape) or not _fills_its_box(~blank, len(grid.axes)):
        return image
    blank = filters.dilate(torch.from_numpy(regions(blank)), 1).numpy()  # with its interpolated border
    if blank.all() or not blank.any():
        return image
    first, last = bounding_box(torch.from_numpy(~blank))
    array, blank = (each[tuple(map(slice, first, last + 1))] for each in (array, blank))
    border = np.concatenate(
        [array.swapaxes(axis, 2)[*row_ends(~blank.swapaxes(axis, 2)).T] for axis in grid.axes]
    )
    low, level, high = np.nanquantile(border, [0.25, 0.5, 0.75])
    darker, brightest = np.nanquantile(sample_of(array[~blank]), [0.25, 1 - TAIL])
    # A background is even and plentiful, unlike the tissue at a crop's faces or the fluid around a brain.
    if not max(high - low, abs(darker - level)) < _LEVEL * (brightest - level) < abs(level - filler):
        return image
    array = array.copy()
    array[blank] = np.resize(border[(low <= border) & (border <= high)], np.count_nonzero(blank))
    return Image.of(array, grid.region(first, array.shape))


def _fills_its_box(marked: np.ndarray, dimensions: int) -> bool:
    first, last = bounding_box(torch.from_numpy(marked))
    return bool(np.count_nonzero(marked) > _BOX[dimensions] * np.prod(last - first + 1))
