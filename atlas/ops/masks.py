"""Masks, and the values within them. On the CPU, numpy does this several times as fast as torch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from atlas.ops.backend import array, constant, needs_gradient, use_kernels


def above(volume: Tensor, level: float) -> Tensor:
    """`volume > level`."""
    return torch.from_numpy(array(volume) > level) if use_kernels(volume) else volume > level


def selected(volume: Tensor, mask: Tensor) -> Tensor:
    """`volume[mask]`, for a volume with or without channels."""
    if not use_kernels(volume) or needs_gradient(volume):
        return volume[mask]
    if volume.ndim > mask.ndim:
        return torch.stack([selected(channel, mask) for channel in volume.unbind(-1)], -1)
    return torch.from_numpy(array(volume)[mask.numpy()])


def quantiles(values: Tensor, shares: Sequence[float]) -> list[float]:
    if use_kernels(values):
        return np.quantile(array(values), shares).tolist()
    return values.quantile(constant(shares, values)).tolist()
