"""Sums over many images, and sums by index that a GPU repeats to the last bit."""

from collections.abc import Sequence
from math import prod

from torch import Tensor

from atlas.ops import gpu
from atlas.ops.backend import array, needs_gradient, use_fused, use_kernels
from atlas.ops.cpu import sums as cpu


def add_moments(values: Tensor, weight: Tensor, sums: Sequence[Tensor]) -> None:
    """Add w, w·x and, if there is a third of the `sums`, w·x² to them.

    `values` is (X, Y, Z) or (X, Y, Z, C). `weight` and the first sum have the same axes, with one channel.
    """
    total, weighted, *squares = sums
    if use_fused(values, weight, *sums):
        written, channels = [total, weighted, *(squares or [total.new_empty(1)])], prod(values.shape[3:])
        gpu.launch("filters.add_moments", values.numel(), written, values, weight, channels, len(squares))
        return
    if use_kernels(values) and values.shape == weight.shape and not needs_gradient(values, weight):
        flat = [each.view(-1).numpy() for each in (total, weighted, *(squares or [total[:0]]))]
        cpu.add_moments(array(values).ravel(), array(weight).ravel(), *flat)
        return
    total += weight
    weighted.addcmul_(values, weight)
    if squares:
        squares[0].addcmul_(values.square(), weight)


def by_index(index: Tensor, values: Tensor, length: int) -> Tensor:
    """The sums (length, ...) of the `values` (N, ...) that have each `index` (N). Not differentiable.

    A GPU adds in no fixed order, so the values are added as 64-bit integers, for which no order matters.
    """
    unit = values.abs().sum().clamp(min=1e-15) * 2.0**-61
    whole = (values / unit).round().long()
    return whole.new_zeros(length, *values.shape[1:]).index_add(0, index, whole).to(values.dtype) * unit
