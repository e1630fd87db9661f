"""Where an image has data, and whether it shows a whole head. Neither needs a reference."""

import numpy as np
import torch

from atlas.ops import filters

# The dark share of a body's outer part. Stripped adults, infants, mice and fetuses have at most 0.005, and
# the real heads, with their skulls and sinuses, at least 0.06.
_HOLLOW = 0.025
_SHEET = 0.25  # of a voxel's neighbourhood: just under the third that a whole slice fills
_POINTS = 100_000  # for speed alone


def regions(marked: np.ndarray) -> np.ndarray:
    """The marked voxels that have at least a quarter of their neighbourhood marked, as a whole slice has."""
    if not marked.any():
        return marked
    return marked & (filters.window_mean(torch.from_numpy(marked).float(), 1) > _SHEET).numpy()


def without_filler(array: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The mask without its filler: regions that hold the image's lowest value, if that is 0 or less."""
    values = array[mask]
    lowest = np.fmin.reduce(values, initial=np.inf)
    if not lowest <= 0 or 2 * np.count_nonzero(values == lowest) > values.size:
        return mask
    return mask & ~regions(mask & (array == lowest))


def enclosed(foreground: np.ndarray) -> np.ndarray:
    """The voxels that have foreground on both sides along every axis."""
    result = np.ones_like(foreground)
    for axis in np.flatnonzero(np.array(foreground.shape) > 1):
        forth = np.moveaxis(foreground, axis, 0).copy()
        back = forth.copy()
        for n in range(1, len(forth)):  # by slices, which is several times as fast as `accumulate`
            forth[n] |= forth[n - 1]
            back[-n - 1] |= back[-n]
        result &= np.moveaxis(forth & back, 0, axis)
    return result


def is_hollow(foreground: np.ndarray, body: np.ndarray, spacing: np.ndarray) -> bool:
    """Whether much of a `body` is not foreground. Its middle does not count, since ventricles may be dark."""
    step = max(1, round((body.size / _POINTS) ** (1 / 3)))
    foreground, body = foreground[::step, ::step, ::step], body[::step, ::step, ::step]
    if not body.any():
        return False
    points = np.argwhere(body) * spacing
    squares = np.square(points - points.mean(0)).sum(1)
    return bool((~foreground[body][squares >= np.median(squares)]).mean() > _HOLLOW)
