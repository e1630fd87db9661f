"""A banded matrix along one axis, and running sums."""

import triton.language as tl
from triton.language import tensor

from atlas.ops.gpu.indexing import add_to, items, kernel


@kernel
def along(
    count: tensor,
    out: tensor,
    volume: tensor,
    starts: tensor,
    weights: tensor,
    rows: tensor,
    length: tensor,
    taps: tensor,
    stride: tensor,
) -> None:
    """`volume` is (..., length, stride), `out` is (..., rows, stride), and `weights` is (taps, rows)."""
    n, live = items(count)
    row = n // stride % rows
    source = volume + (n // stride // rows * length + tl.load(starts + row)) * stride + n % stride
    total, tap = tl.load(source) * tl.load(weights + row), 1
    while tap < taps:
        total += tl.load(source + tap * stride) * tl.load(weights + tap * rows + row)
        tap += 1
    tl.store(out + n, total, live)


@kernel
def add_moments(
    count: tensor,
    total: tensor,
    weighted: tensor,
    squares: tensor,
    values: tensor,
    weight: tensor,
    channels: tensor,
    spread: tensor,
) -> None:
    n, live = items(count)
    x, w = tl.load(values + n), tl.load(weight + n // channels)
    add_to(total + n // channels, w, live & (n % channels == 0))
    add_to(weighted + n, x * w, live)
    if spread != 0:
        add_to(squares + n, x * x * w, live)
