"""A joint histogram with quadratic Parzen windows, and its adjoint. The images are flat arrays."""

from typing import Any

from numpy import float32, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.simd import lane, load3, store3, vector


@inline
def _window(value: Any, bins: int) -> tuple[int, Any, Any]:
    """The first of a value's three bins, its share in each, and the shares' derivatives."""
    t = float32(min(max(value, 0.0), 1.0) * (bins - 3))
    first = min(max(int(t), 0), bins - 3)
    t -= float32(first)
    square, linear = vector((0.5, -1.0, 0.5, 0.0)), vector((-1.0, 1.0, 0.0, 0.0))
    slopes = (square * t * 2 + linear) * (bins - 3 if 0 < value < 1 else 0)
    return first, (square * t + linear) * t + vector((0.5, 0.5, 0.0, 0.0)), slopes


@inline
def _sum(three: Any) -> float:
    return lane(three, 0) + lane(three, 1) + lane(three, 2)


@kernel
def joint_histogram(a: ndarray, b: ndarray, weight: ndarray, block: ndarray, out: ndarray) -> None:
    """Add to the histogram `out` through the float32 `block`, flushed often enough to avoid rounding loss."""
    bins = len(out)
    for n in range(len(a)):
        if weight[n]:
            (i, rows, _), (j, columns, _) = _window(a[n], bins), _window(b[n], bins)
            for offset in range(3):
                m = (i + offset) * bins + j
                store3(block, m, load3(block, m) + columns * (lane(rows, offset) * weight[n]))
        if n % 16384 == 16383 or n == len(a) - 1:
            for i in range(bins):
                for j in range(bins):
                    out[i, j] += block[i, j]
                    block[i, j] = 0


@kernel
def joint_histogram_adjoint(
    gradient: ndarray, a: ndarray, b: ndarray, weight: ndarray, to_a: ndarray, to_b: ndarray
) -> None:
    bins = len(gradient)
    for n in range(uintp(len(a))):
        if weight[n]:
            (i, rows, row_slopes), (j, columns, column_slopes) = _window(a[n], bins), _window(b[n], bins)
            for offset in range(3):
                three = load3(gradient, (i + offset) * bins + j) * weight[n]
                to_a[n] += lane(row_slopes, offset) * _sum(three * columns)
                to_b[n] += lane(rows, offset) * _sum(three * column_slopes)
