"""How each slice of a volume differs from the next ones."""

from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from atlas.ops import filters
from atlas.ops.backend import array, use_kernels
from atlas.ops.cpu import slices as cpu


def slice_sums(data: Tensor, smooth: Tensor, inner: Tensor, axis: int) -> np.ndarray:
    """Ten sums (10, slices) for each slice across `axis`, over the voxels that `inner` (1 or 0) marks in it.

    The first is of the absolute differences of `data` to the next slice, where that is marked too, and the
    second is their number. The next two are the same for the slice after that. The other six are of the
    products xx, xy, xt, yy, yt and tt of the derivatives of `smooth` halfway to the next slice: x and y
    within the slice, and t across it.
    """
    if use_kernels(data):
        rows = np.zeros((1 if axis == 2 else data.shape[axis], 10, data.shape[2]), np.float32)
        cpu.slice_sums(array(data), array(smooth), array(inner), axis, rows)
        return (rows[0] if axis == 2 else rows.sum(2).T).astype(float)
    plane, length, sums = (
        [n for n in range(3) if n != axis],
        data.shape[axis],
        np.zeros((10, data.shape[axis])),
    )

    def apart(volume: Tensor, gap: int) -> list[Tensor]:
        return [volume.narrow(axis, first, max(length - gap, 0)) for first in (0, min(gap, length))]

    def total(row: int, volume: Tensor) -> None:
        sums[row, : volume.shape[axis]] = volume.sum(plane).cpu().numpy()

    for gap in (2, 1):
        both = torch.mul(*apart(inner, gap))
        total(2 * gap - 2, torch.sub(*apart(data, gap)).abs_().mul_(both))
        total(2 * gap - 1, both)
    a, b = apart(smooth, 1)
    slopes = [*(filters.derivative(a.lerp(b, 0.5), n) for n in plane), b - a]
    for row, (first, second) in enumerate(combinations_with_replacement(slopes, 2), 4):
        total(row, first * second * both)
    return sums
