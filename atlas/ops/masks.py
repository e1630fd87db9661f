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


def quantiles(values: Tensor | np.ndarray, shares: Sequence[float]) -> list[float]:
    """Those of a vector, interpolated linearly. numpy sorts several times as fast as it selects."""
    if isinstance(values, Tensor) and not use_kernels(values):
        return values.quantile(constant(shares, values)).tolist()
    ranked = np.sort(array(values) if isinstance(values, Tensor) else values)
    below, fractions = np.divmod(np.multiply(shares, len(ranked) - 1), 1)
    low, high = (ranked.take(below.astype(int) + n, mode="clip").astype(float) for n in (0, 1))
    return (low + fractions * (high - low)).tolist()


def median(values: Tensor | np.ndarray) -> float:
    return quantiles(values, [0.5])[0]


def as_floats(mask: Tensor) -> Tensor:
    """`mask.float()`, which torch does faster from bytes."""
    return mask.view(torch.uint8).float()
