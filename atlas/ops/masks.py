"""Making and using boolean masks. On the CPU, numpy does this five or more times as fast as torch."""

import torch
from torch import Tensor

from atlas.ops.backend import array, needs_gradient, use_kernels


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
