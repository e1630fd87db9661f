"""Linear interpolation of every label's indicator at once."""

from typing import Any

import numpy as np
from numpy import float32, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.sampling import corner, locate
from atlas.ops.cpu.simd import load3, store3, vector


@inline
def _uniform(flat: ndarray, first: int, shape: Any) -> bool:
    """Whether all eight corners of a cell have one label."""
    differences = 0
    for n in (first, first + shape[1] * shape[2]):
        for m in (n, n + shape[2]):
            differences |= (flat[uintp(m)] ^ flat[uintp(first)]) | (flat[uintp(m + 1)] ^ flat[uintp(first)])
    return differences == 0


@inline
def _position(values: ndarray, value: int) -> Any:
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[uintp(middle)] < value else (low, middle)
    return uintp(low)


@inline
def _box(boxes: ndarray, label: Any) -> Any:
    return (
        boxes[label, 0, 0],
        boxes[label, 0, 1],
        boxes[label, 0, 2],
        boxes[label, 1, 0],
        boxes[label, 1, 1],
        boxes[label, 1, 2],
    )


@inline
def _holds(box: Any, i: int, j: int, k: int) -> bool:
    return (box[0] <= i) & (box[1] <= j) & (box[2] <= k) & (i < box[3]) & (j < box[4]) & (k < box[5])


@kernel
def vote(
    ballot: Any, tally: Any, counted: ndarray, rows: ndarray, needed: ndarray, start: int, stop: int
) -> None:
    """Add the votes of planes `start` to `stop` to their labels' boxes, except those in the boxes `counted`.

    Only the `rows` (X, Y) that are true vote. They stay true if a vote missed its box, and `needed` then
    grows to hold it.
    """
    (labels, values, points, weight), (boxes, offsets, votes) = ballot, tally
    flat, (_, ny, nz) = labels.ravel(), weight.shape
    firsts, fractions = np.empty(nz, np.int64), np.empty(3 * nz, float32)
    for i in range(start, stop):
        for j in range(ny):
            length, rows[i, j] = nz if rows[i, j] else 0, False
            for k in range(length):
                firsts[k], fx, fy, fz = locate(labels.shape, load3(points, 3 * ((i * ny + j) * nz + k)))
                store3(fractions, 3 * k, vector((fx, fy, fz, 0)))
            current = 0
            for k in range(length):
                first, fx, fy, fz = firsts[k], fractions[3 * k], fractions[3 * k + 1], fractions[3 * k + 2]
                uniform = _uniform(flat, first, labels.shape)
                for index in range(int(flat[uintp(first)] != 0) if uniform else 8):
                    offset, wx, wy, wz = corner(index, labels.shape, fx, fy, fz)
                    value = flat[uintp(first + offset)]
                    if value != 0 and value != current:
                        current, label = value, _position(values, value)
                        box, done = _box(boxes, label), _box(counted, label)
                        row = ((i - box[0]) * (box[4] - box[1]) + j - box[1]) * (box[5] - box[2]) - box[2]
                        row += offsets[label]
                    if value != 0 and not _holds(box, i, j, k):
                        rows[i, j] = True
                        for axis, here in enumerate((i, j, k)):
                            needed[label, 0, axis] = min(needed[label, 0, axis], here)
                            needed[label, 1, axis] = max(needed[label, 1, axis], here + 1)
                    elif value != 0 and not _holds(done, i, j, k):
                        votes[uintp(row + k)] += weight[i, j, k] * (float32(1) if uniform else wx * wy * wz)
