"""Smooth inpainting of the unknown voxels of a volume."""

import numpy as np
import torch
from torch import Tensor

from atlas.ops import filters


def spread(weighted: Tensor, weight: Tensor) -> Tensor:
    """Return weighted / weight (X, Y, Z), filled in from coarser levels where the weight is below 1."""
    if weight.min() > 0.01 or max(weight.shape) <= 2:
        return weighted / weight.clamp(min=1e-20)
    coarse = spread(filters.reduce(weighted), filters.reduce(weight))
    return weighted + (1 - weight) * filters.enlarge(coarse, weight.shape)


def filled(array: np.ndarray, holes: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The array with its `holes` filled smoothly from the `known` voxels around them."""
    if not holes.any():
        return array
    known = known & ~holes
    values, weight = torch.from_numpy(np.where(known, array, np.float32(0))), torch.from_numpy(known).float()
    return np.where(holes, spread(values, weight).numpy(), array)
