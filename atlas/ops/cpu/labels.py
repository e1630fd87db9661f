"""Linear interpolation of every label's indicator at once."""

from typing import Any

import numpy as np
from numpy import float32, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel, usual_kernel
from atlas.ops.cpu.sampling import note_points, row_of_cells
from atlas.ops.cpu.signatures import Tuple, b1, f4, i8, u2
from atlas.ops.cpu.simd import at_least, lane, load8, store8


@kernel
def look_up(labels: ndarray, table: ndarray, out: ndarray) -> None:
    """Replace flat `labels` by their entries in the `table`. Its last entry stands for any other label."""
    for n in range(len(labels)):
        out[n] = table[min(uintp(labels[n]), uintp(len(table) - 1))]


@kernel
def paste(boxes: ndarray, offsets: ndarray, flat: ndarray, tally: Any) -> None:
    """Add the `flat` votes in `boxes` to those of the `tally`, whose boxes hold them."""
    wider, places, votes = tally
    for label in range(len(boxes)):
        for i in range(boxes[label, 0, 0], boxes[label, 1, 0]):
            for j in range(boxes[label, 0, 1], boxes[label, 1, 1]):
                source, target = _row(boxes, offsets, label, i, j), _row(wider, places, label, i, j)
                k, stop = boxes[label, 0, 2], boxes[label, 1, 2]
                while k + 8 <= stop:
                    store8(votes, target + k, load8(votes, target + k) + load8(flat, source + k))
                    k += 8
                for rest in range(k, stop):
                    votes[uintp(target + rest)] += flat[uintp(source + rest)]


@kernel
def cell_ranks(ranks: ndarray, mixed: int, out: ndarray) -> None:
    """For the cell that starts at each voxel, the rank that its eight corners share, or else `mixed`."""
    (_, ny, nz), flat, result = ranks.shape, ranks.ravel(), out.ravel()
    a, b, c = flat[nz:], flat[ny * nz :], flat[ny * nz + nz :]
    for n in range(len(c) - 1):
        own, m = flat[n], n + 1
        same = (own == a[n]) & (own == b[n]) & (own == c[n])
        same &= (own == flat[m]) & (own == a[m]) & (own == b[m]) & (own == c[m])
        result[n] = own if same else mixed


@inline
def _corner_weights(fractions: ndarray, weight: ndarray, n: int, k: int, out: ndarray) -> None:
    """Share the weight of eight voxels from k, in the row at flat index n, among their cells' corners."""
    length, whole = fractions.shape[1], load8(weight, n + k)
    fx, fy, fz = load8(fractions, k), load8(fractions, length + k), load8(fractions, 2 * length + k)
    for i, wx in enumerate((whole * (1 - fx), whole * fx)):
        for j, wy in enumerate((wx * (1 - fy), wx * fy)):
            store8(out, (4 * i + 2 * j) * length + k, wy * (1 - fz))
            store8(out, (4 * i + 2 * j + 1) * length + k, wy * fz)


@inline
def _is_clear(line: ndarray, rank: int) -> bool:
    length = line.shape[1]
    most = load8(line, (rank + 1) * length - 8)
    for k in range(0, length - 8, 8):
        most = at_least(load8(line, rank * length + k), most)
    total = float32(0)
    for n in range(8):
        total += lane(most, n)
    return total == 0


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


@usual_kernel(
    Tuple((u2[:, :, ::1], u2[::1], f4[:, :, :, ::1], f4[:, :, ::1])),
    Tuple((i8[:, :, ::1], i8[::1], f4[::1])),
    i8[:, :, ::1],
    b1[:, ::1],
    i8[:, :, ::1],
    i8,
    i8,
)
def vote(
    ballot: Any, tally: Any, counted: ndarray, rows: ndarray, needed: ndarray, start: int, stop: int
) -> None:
    """Add the votes of planes `start` to `stop` to their labels' boxes, except those in the boxes `counted`.

    Only the `rows` (X, Y) that are true vote. They stay true if a vote missed its box, and `needed` then
    grows to hold it. A row has at least eight voxels. Labels are given as ranks, counted from 1.
    """
    (ranks, shared, points, weight), (boxes, offsets, votes) = ballot, tally
    (_, ny, nz), (_, height, depth), flat, mixed = weight.shape, ranks.shape, ranks.ravel(), len(boxes) + 1
    cells, line, seen = row_of_cells(nz), np.zeros((mixed + 1, nz), float32), np.zeros(mixed + 1, np.bool_)
    (firsts, fractions), listed, shares = cells, np.empty(nz, uintp), np.empty((8, nz), float32)
    for i in range(start, stop):
        for j in range(ny):
            if not rows[i, j]:
                continue
            rows[i, j], count, found = False, 0, 0
            note_points(ranks.shape, points, (i * ny + j) * nz, nz, cells)
            for k in range(uintp(nz)):
                found |= int(shared[uintp(firsts[k])])
            if not found:
                continue
            for k in range(uintp(nz)):  # no branch depends on a voxel
                rank = shared[uintp(firsts[k])]
                line[rank, k], seen[rank], listed[uintp(count)] = weight[i, j, k], True, k
                count += rank == mixed
            for block in range(0, nz, 8):
                _corner_weights(fractions, weight, (i * ny + j) * nz, min(block, nz - 8), shares)
            for corner in range(8):  # they take turns, so that no sum waits for the one before
                offset = (corner // 4 * height + corner // 2 % 2) * depth + corner % 2
                for n in range(uintp(count)):
                    rank = flat[uintp(firsts[listed[n]] + offset)]
                    line[rank, listed[n]] += shares[corner, listed[n]]
                    seen[rank] = True
            for label in range(len(boxes)):
                if seen[label + 1]:
                    seen[label + 1] = False
                    (low, high), done = _span(boxes, label, i, j), _span(counted, label, i, j)
                    row = _row(boxes, offsets, label, i, j)
                    for k in range(done[0], done[1]):
                        line[label + 1, uintp(k)] = 0
                    for k in range(low, high):
                        votes[uintp(row + k)] += line[label + 1, uintp(k)]
                        line[label + 1, uintp(k)] = 0
                    for k in range(0 if _is_clear(line, label + 1) else nz):
                        if line[label + 1, k]:
                            line[label + 1, k], rows[i, j] = 0, True
                            _grow(needed, label, (i, j, k), (i + 1, j + 1, k + 1))
