"""Pads skull-stripped brains with the intensity of fluid, as a second channel without the mask's edge.

A mask includes an arbitrary amount of the fluid around a brain. Where fluid is bright, as in T2w, the mask's
edge is the strongest in the image. It would align the cortex of a brain with little fluid to the outline of
one with much. With the background as bright as fluid, cortex is matched to cortex.
"""

import numpy as np
import torch

from atlas.geometry.image import Image
from atlas.ops import filters
from atlas.ops.masks import quantiles

WEIGHTS = (1.0, 2.0)  # of the image as it is, which keeps the outlines together, and of the padded one
_LEAST_BACKGROUND = 0.1  # the share of exact zeros in the box around a stripped brain


def views(fixed: Image, moving: Image) -> tuple[Image, Image, tuple[float, ...]]:
    """Return both images and their channel weights, with a padded second channel if both can be padded."""
    a, b = (Image(image.data[..., 0], image.grid) for image in (fixed, moving))
    ours, theirs = fluid_level(a), fluid_level(b)
    if ours is None or theirs is None:
        return fixed, moving, (1.0,)
    return padded(a, ours), padded(b, theirs), WEIGHTS


def fluid_level(image: Image) -> float | None:
    """The intensity of fluid in a normalised scalar image, if it is stripped and its fluid is bright."""
    stride = max(1, round((image.data.numel() / 200_000) ** (1 / 3)))
    sample = image.data[::stride, ::stride, ::stride]
    background = sample == 0
    values = sample[~filters.dilate(background, 1)].cpu().numpy()  # the outermost voxels are partly empty
    if background.float().mean() < _LEAST_BACKGROUND or not values.size:
        return None
    return level_of_fluid(values) if has_bright_fluid(values) else None


def level_of_fluid(values: np.ndarray) -> float:
    """The intensity of fluid among those of a brain whose fluid is bright."""
    return quantiles(values, [0.95])[0]


def has_bright_fluid(values: np.ndarray) -> bool:
    """Whether the longer tail of a brain's intensities is the bright one."""
    darkest, typical, brightest = quantiles(values, [0.02, 0.5, 0.98])
    return brightest - typical > typical - darkest


def padded(image: Image, level: float) -> Image:
    """Two channels: the image, and a copy whose background and outermost voxels have the value `level`."""
    outside = filters.window_mean((image.data == 0).float(), 1).mul_(3).clamp_(max=1)
    return Image(torch.stack([image.data, image.data + outside * (level - image.data)], -1), image.grid)
