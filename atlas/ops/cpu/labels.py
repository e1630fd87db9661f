"""Linear interpolation of every label's indicator at once."""

from typing import Any

from numpy import float32, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.sampling import corner, note_points, row_of_cells


@inline
def _all_are(value: int, flat: ndarray, first: int, shape: Any) -> bool:
    """Whether all eight corners of a cell have this label."""
    differences = 0
    for n in (first + 0, first + shape[1] * shape[2]):
        for m in (n, n + shape[2]):
            differences |= (flat[uintp(m)] ^ value) | (flat[uintp(m + 1)] ^ value)
    return differences == 0


@inline
def _position(values: ndarray, value: int) -> Any:
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[uintp(middle)] < value else (low, middle)
    return uintp(low)


@inline
def _span(boxes: ndarray, label: Any, i: int, j: int) -> tuple[int, int]:
    """The part of row (i, j) that lies in a label's box."""
    across = (boxes[label, 0, 0] <= i) & (i < boxes[label, 1, 0])
    across &= (boxes[label, 0, 1] <= j) & (j < boxes[label, 1, 1])
    return boxes[label, 0, 2], boxes[label, 1, 2] if across else 0


@inline
def _row(boxes: ndarray, offsets: ndarray, label: Any, i: int, j: int) -> int:
    """The index that voxel (i, j, 0) would have in the flat votes for a label."""
    height, depth = boxes[label, 1, 1] - boxes[label, 0, 1], boxes[label, 1, 2] - boxes[label, 0, 2]
    within = ((i - boxes[label, 0, 0]) * height + j - boxes[label, 0, 1]) * depth - boxes[label, 0, 2]
    return offsets[label] + within


@inline
def _grow(boxes: ndarray, label: Any, start: Any, stop: Any) -> None:
    for axis in range(3):
        boxes[label, 0, axis] = min(boxes[label, 0, axis], start[axis])
        boxes[label, 1, axis] = max(boxes[label, 1, axis], stop[axis])


@kernel
def vote(
    ballot: Any, tally: Any, counted: ndarray, rows: ndarray, needed: ndarray, start: int, stop: int
) -> None:
    """Add the votes of planes `start` to `stop` to their labels' boxes, except those in the boxes `counted`.

    Only the `rows` (X, Y) that are true vote. They stay true if a vote missed its box, and `needed` then
    grows to hold it. A row has at least eight voxels, and those in a run of one label are taken together.
    """
    (labels, values, points, weight), (boxes, offsets, votes) = ballot, tally
    flat, (_, ny, nz) = labels.ravel(), weight.shape
    cells = firsts, fractions = row_of_cells(nz)
    for i in range(start, stop):
        for j in range(ny):
            if not rows[i, j]:
                continue
            note_points(labels.shape, points, (i * ny + j) * nz, nz, cells)
            rows[i, j], current, k = False, 0, 0
            while k < nz:
                first, end = firsts[uintp(k)], k + 1
                value = flat[uintp(first)]
                uniform = _all_are(value, flat, first, labels.shape)
                while uniform and end < nz and _all_are(value, flat, firsts[uintp(end)], labels.shape):
                    end += 1
                for index in range(1 if uniform else 8):
                    fx, fy, fz = fractions[0, uintp(k)], fractions[1, uintp(k)], fractions[2, uintp(k)]
                    offset, wx, wy, wz = corner(index, labels.shape, fx, fy, fz)
                    value, part = flat[uintp(first + offset)], float32(1) if uniform else wx * wy * wz
                    if value == 0:
                        continue
                    if value != current:
                        current, label = value, _position(values, value)
                        (low, high), done = _span(boxes, label, i, j), _span(counted, label, i, j)
                        row = _row(boxes, offsets, label, i, j)
                    if k < low or end > high:
                        rows[i, j] = True
                        _grow(needed, label, (i, j, k), (i + 1, j + 1, end))
                    for m in range(max(k, low), min(end, high)):
                        if m < done[0] or m >= done[1]:
                            votes[uintp(row + m)] += weight[i, j, uintp(m)] * part
                k = end
