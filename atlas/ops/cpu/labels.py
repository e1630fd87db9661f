"""Linear interpolation of every label's indicator at once."""

from typing import Any

import numpy as np
from numpy import float32, int64, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.sampling import corner, note_points, row_of_cells


@kernel
def ranks(labels: ndarray, values: ndarray, out: ndarray) -> None:
    """For flat `labels`, each one's place among the increasing `values`, counted from 1. It is 0 for 0."""
    current = rank = 0
    for n in range(len(labels)):
        if labels[n] != current:
            current, rank, high = labels[n], 0, len(values)
            while current and rank < high:
                middle = (rank + high) // 2
                rank, high = (middle + 1, high) if values[uintp(middle)] <= current else (rank, middle)
        out[n] = rank


@inline
def _vote_in_row(ranked: ndarray, cells: Any, weight: ndarray, line: ndarray, ends: ndarray) -> None:
    """Add one row's votes to `line` (ranks, Z), and note in `ends` (2, ranks) where each label got any."""
    (firsts, fractions), (_, ny, nz), flat = cells, ranked.shape, ranked.ravel()
    for k in range(uintp(len(weight))):
        first = firsts[k]
        rank, differences = flat[uintp(first)], 0
        for n in (first + 0, first + nz, first + ny * nz, first + ny * nz + nz):
            differences |= (flat[uintp(n)] ^ rank) | (flat[uintp(n + 1)] ^ rank)
        if differences:
            for index in range(8):
                offset, wx, wy, wz = corner(
                    index, ranked.shape, fractions[0, k], fractions[1, k], fractions[2, k]
                )
                rank = flat[uintp(first + offset)]
                line[rank, k] += wx * wy * wz * weight[k]
                ends[0, rank], ends[1, rank] = min(ends[0, rank], k), k + uintp(1)
        elif rank:
            line[rank, k] = weight[k]
            ends[0, rank], ends[1, rank] = min(ends[0, rank], k), k + uintp(1)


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
    grows to hold it. A row has at least eight voxels. The labels are given as `ranks`.
    """
    (ranked, points, weight), (boxes, offsets, votes) = ballot, tally
    _, ny, nz = weight.shape
    cells, line = row_of_cells(nz), np.zeros((len(boxes) + 1, nz), float32)
    ends = np.zeros((2, len(boxes) + 1), uintp)
    ends[0].fill(nz)
    for i in range(start, stop):
        for j in range(ny):
            if not rows[i, j]:
                continue
            note_points(ranked.shape, points, (i * ny + j) * nz, nz, cells)
            _vote_in_row(ranked, cells, weight[i, j], line, ends)
            rows[i, j] = False
            for label in range(len(boxes)):
                if not ends[1, label + 1]:
                    continue
                first, end = int64(ends[0, label + 1]), int64(ends[1, label + 1])
                (low, high), done = _span(boxes, label, i, j), _span(counted, label, i, j)
                row = _row(boxes, offsets, label, i, j)
                if first < low or end > high:
                    rows[i, j] = True
                    _grow(needed, label, (i, j, first), (i + 1, j + 1, end))
                for k in range(max(first, low), min(end, high)):
                    if k < done[0] or k >= done[1]:
                        votes[uintp(row + k)] += line[label + 1, uintp(k)]
                for k in range(first, end):
                    line[label + 1, uintp(k)] = 0
                ends[0, label + 1], ends[1, label + 1] = nz, 0
