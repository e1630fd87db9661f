"""Mending voxels whose values are wrong or missing. Arrays are (X, Y, Z)."""

import numpy as np
import torch
from torch import Tensor

from atlas.ops import filters, sampling

_PERIODS = (2**8, 2**16)
_SPIKE, _CERTAIN_SPIKE = 3.0, 6.0  # times the brightest tissue: if far above its neighbours, and in any case
_ABOVE_NEIGHBOURS = 3.0
_NEIGHBOURS = np.indices((3, 3, 3)).reshape(3, -1).T - 1


def unwrapped(array: np.ndarray) -> tuple[np.ndarray, int]:
    """Unsigned integers that were stored as signed ones, restored; and how many had become negative.

    They are known by their neighbours: restoring them makes the image much smoother.
    """
    low = np.fmin.reduce(array, axis=None)
    period = next((p for p in _PERIODS if -p / 2 <= low < -p / 4), None)
    if period is None or np.nanmax(array) >= period / 2:
        return array, 0
    negative = array < 0
    restored = array + np.float32(period) * negative
    before = after = 0.0
    for axis in range(3):
        crossing = np.diff(negative, axis=axis)
        before += np.nansum(np.abs(np.diff(array, axis=axis)[crossing]), dtype=float)
        after += np.nansum(np.abs(np.diff(restored, axis=axis)[crossing]), dtype=float)
    whole = not (array[negative] % 1).any()
    return (restored, int(negative.sum())) if whole and after < before else (array, 0)


def spikes(data: np.ndarray, brightest: float) -> np.ndarray:
    """Where an image whose background is 0 is far beyond `brightest`, the level of its brightest tissue."""
    found = (np.abs(data) > _SPIKE * brightest) & (brightest > 0)  # a sparse map has no such level
    index = np.argwhere(found) if found.any() else np.zeros((0, 3), int)
    around = np.clip(index[:, None] + _NEIGHBOURS, 0, np.array(data.shape) - 1)
    usual, own = np.median(np.abs(data[*around.T]), axis=0), np.abs(data[*index.T])
    found[*index.T] = (own > _ABOVE_NEIGHBOURS * usual) | (own > _CERTAIN_SPIKE * brightest)
    return found


def strays(missing: np.ndarray) -> np.ndarray:
    """Those of the `missing` voxels that stand nearly alone, and do not make a region."""
    return missing & (filters.window_mean(torch.from_numpy(missing).float(), 1) <= 0.25).numpy()


def filled(array: np.ndarray, holes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The array with its `holes` filled smoothly from the `known` voxels around them."""
    if not holes.any():
        return array
    known = known & ~holes
    values, weight = torch.from_numpy(np.where(known, array, np.float32(0))), torch.from_numpy(known).float()
    return np.where(holes, _spread(values, weight).numpy(), array)


def _spread(weighted: Tensor, weight: Tensor) -> Tensor:
    """weighted / weight, where ever coarser means make up for a weight below 1."""
    if weight.min() > 0.01 or max(weight.shape) <= 2:
        return weighted / weight.clamp(min=1e-20)
    coarse = _spread(filters.reduce(weighted), filters.reduce(weight))
    return weighted + (1 - weight) * sampling.on_grid(coarse, weight.shape, np.diag([0.5, 0.5, 0.5, 1]))
