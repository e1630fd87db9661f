"""The joint histogram behind mutual information."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from atlas.ops import sums
from atlas.ops.backend import array, use_kernels
from atlas.ops.cpu import histogram as cpu
from atlas.ops.threads import share

_GROUP = 65_536  # voxels with a histogram of their own, so that threads do not change the order of the sums


def joint_histogram(a: Tensor, b: Tensor, weight: Tensor, bins: int) -> Tensor:
    """Σ weight (bins, bins) by the values of a and b from 0 to 1, in quadratic Parzen windows.

    Differentiable in a and b.
    """
    a, b, weight = a.flatten(), b.flatten(), weight.flatten()
    if use_kernels(a):
        return _JointHistogram.apply(a, b, weight, bins)
    (row, row_shares), (column, column_shares) = _windows(a, bins), _windows(b, bins)
    first, joint = row * bins + column, weight.new_zeros(bins * bins)
    for i, row_share in enumerate(row_shares):
        for j, column_share in enumerate(column_shares):
            joint = joint + _Sums.apply(
                first + (i * bins + j), weight * row_share * column_share, bins * bins
            )
    return joint.reshape(bins, bins)


def _windows(values: Tensor, bins: int) -> tuple[Tensor, list[Tensor]]:
    """The first of each value's three bins, and its share in each."""
    inside = (values > 0) & (values < 1)
    position = values.where(inside, values.detach().clamp(0, 1)) * (bins - 3)
    first = position.detach().floor()
    t = position - first
    return first.long(), [(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2]


class _Sums(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, index: Tensor, values: Tensor, length: int) -> Tensor:
        ctx.save_for_backward(index)
        return sums.by_index(index, values, length)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, None]:
        return None, gradient[ctx.saved_tensors[0]], None


class _JointHistogram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, weight: Tensor, bins: int) -> Tensor:
        ctx.save_for_backward(a, b, weight)
        inputs, starts = [array(x) for x in (a, b, weight)], range(0, len(a), _GROUP)
        out = np.zeros((len(starts), bins, bins))

        def count(groups: slice) -> None:
            for start, counts in zip(starts[groups], out[groups], strict=True):
                voxels = (x[start : start + _GROUP] for x in inputs)
                cpu.joint_histogram(*voxels, np.zeros((bins, bins), np.float32), counts)

        share(count, len(starts), len(a))
        return torch.from_numpy(out.sum(0)).float()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        a, b, weight = ctx.saved_tensors
        to_a, to_b = torch.zeros_like(a), torch.zeros_like(b)
        gradients, voxels = array(gradient), [array(x) for x in (a, b, weight, to_a, to_b)]
        share(lambda part: cpu.joint_histogram_adjoint(gradients, *(x[part] for x in voxels)), len(a), len(a))
        return to_a, to_b, None, None
