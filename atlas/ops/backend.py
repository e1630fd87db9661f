"""Chooses between an operation's CPU kernel, its fused GPU kernel and its plain torch implementation."""

import os
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

PLAIN_TORCH = os.environ.get("ATLAS_KERNELS") == "torch"
FUSED = False  # `agreement.choose_kernels` switches the fused kernels on
_ORDINARY = Tensor, torch.nn.Parameter
_MOST_VALUES = 2**31 - 2**16  # the fused kernels' offsets have 32 bits, and a last block reaches past the end


def use_kernels(tensor: Tensor, kind: torch.dtype = torch.float32) -> bool:
    """True for ordinary CPU tensors of this `kind`, unless `ATLAS_KERNELS=torch` asked for plain torch."""
    return type(tensor) in _ORDINARY and tensor.is_cpu and tensor.dtype is kind and not PLAIN_TORCH


def use_fused(*tensors: Tensor, makes: int = 0) -> bool:
    """True for float32 tensors on a GPU that need no gradient, once the fused kernels are switched on.

    `makes` is the number of values in the largest result, if that can exceed those of the tensors.
    """
    return (
        FUSED
        and makes < _MOST_VALUES
        and all(t.is_cuda and t.dtype is torch.float32 and t.numel() < _MOST_VALUES for t in tensors)
        and not needs_gradient(*tensors)
    )


def array(tensor: Tensor) -> np.ndarray:
    """A CPU tensor's own memory if it is contiguous, otherwise a contiguous copy."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def constant(values: ArrayLike, like: Tensor) -> Tensor:
    """Return a small cached tensor with the type and device of `like`. Never write to it."""
    numbers = np.asarray(values, np.float64)
    return _constant(numbers.tobytes(), numbers.shape, like.dtype, like.device)


@lru_cache(512)
def _constant(content: bytes, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(np.frombuffer(content).reshape(shape), dtype=dtype, device=device)


def needs_gradient(*tensors: Tensor) -> bool:
    return True in [tensor.requires_grad for tensor in tensors] and torch.is_grad_enabled()
