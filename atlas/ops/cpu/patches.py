"""Linear interpolation of a patch, only in the blocks of points that come near its non-zero values."""

from typing import Any

import numpy as np
from numpy import float32, int64, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel, usual_kernel
from atlas.ops.cpu.sampling import interpolate_row, note_cells, row_of_cells
from atlas.ops.cpu.signatures import f4
from atlas.ops.cpu.simd import at_least, at_most, lane, load3, load4, load8, store4, vector

_SIDE = 4  # points
_BLOCK = _SIDE**3


@kernel
def blocked(points: ndarray) -> tuple[ndarray, ndarray]:
    """Sort points into blocks (X', Y', Z', 3, 64), and find each one's lowest and highest position (…, 2, 4).

    The last blocks are filled up with repeated points.
    """
    nx, ny, nz, _ = points.shape
    shape = -(-nx // _SIDE), -(-ny // _SIDE), -(-nz // _SIDE)
    blocks, extents = np.empty((*shape, 3, _BLOCK), float32), np.empty((*shape, 2, 4), float32)
    for n, (a, b, c) in enumerate(np.ndindex(shape)):
        low, high = vector((1e30, 1e30, 1e30, 0)), vector((-1e30, -1e30, -1e30, 0))
        own = blocks[a, b, c]
        for row in range(_SIDE**2):
            line = (min(_SIDE * a + row // _SIDE, nx - 1) * ny + min(_SIDE * b + row % _SIDE, ny - 1)) * nz
            for k in range(_SIDE):
                position = load3(points, 3 * (line + min(_SIDE * c + k, nz - 1)))
                low, high = at_most(position, low), at_least(position, high)
                for axis in range(3):
                    own[axis, uintp(_SIDE * row + k)] = lane(position, axis)
        store4(extents, 8 * n, low)
        store4(extents, 8 * n + 4, high)
    return blocks, extents


@inline
def _is_positive(lanes: Any) -> bool:
    return (lane(lanes, 0) > 0) & (lane(lanes, 1) > 0) & (lane(lanes, 2) > 0)


@inline
def _padded(values: ndarray) -> tuple[ndarray, ndarray]:
    """The values within a layer of zeros, and the first and last non-zero voxel (X, Y, 2) of each row."""
    a, b, c = values.shape
    padded, ends = np.zeros((a + 2, b + 2, c + 2), float32), np.empty((a + 2, b + 2, 2), np.int32)
    ends[..., 0], ends[..., 1] = c + 2, -1
    for i in range(a):
        for j in range(b):
            row, low, high = values[i, j], 0, c
            while low < c and row[uintp(low)] == 0:
                low += 1
            if low < c:
                while row[uintp(high - 1)] == 0:
                    high -= 1
                for k in range(low, high):
                    padded[i + 1, j + 1, uintp(k + 1)] = row[uintp(k)]
                ends[i + 1, j + 1, 0], ends[i + 1, j + 1, 1] = low + 1, high
    return padded, ends


@inline
def _meets(ends: ndarray, low: Any, high: Any) -> bool:
    """Whether a position from `low` to `high` may lie beside a non-zero voxel."""
    first, last = int64(lane(low, 2)), int64(lane(high, 2)) + 1
    for i in range(int64(lane(low, 0)), min(int64(lane(high, 0)) + 2, ends.shape[0])):
        for j in range(int64(lane(low, 1)), min(int64(lane(high, 1)) + 2, ends.shape[1])):
            if (ends[uintp(i), uintp(j), 0] <= last) & (ends[uintp(i), uintp(j), 1] >= first):
                return True
    return False


@usual_kernel(f4[:, :, ::1], f4[::1], f4[:, :, :, :, ::1], f4[:, :, :, :, ::1])
def sample(values: ndarray, corner: ndarray, blocks: ndarray, extents: ndarray) -> tuple[ndarray, ndarray]:
    """`PatchSampler.sample`, in whole blocks. `corner` is the voxel before the patch's first."""
    (padded, ends), (_, height, depth, _, _) = _padded(values), blocks.shape
    origin, size = (
        load3(corner, 0),
        vector((padded.shape[0] - 1, padded.shape[1] - 1, padded.shape[2] - 1, 0)),
    )
    near, count = np.empty((extents.size // 8, 4), int64), 0
    first, stop = np.full(3, extents.size), np.zeros(3, int64)
    for n in range(len(near)):
        low, high = load4(extents, 8 * n) - origin, load4(extents, 8 * n + 4) - origin
        if _is_positive(at_most(high, size - low)) and _meets(ends, at_least(low, 0), at_most(high, size)):
            for axis, block in enumerate((n // (height * depth), n // depth % height, n % depth)):
                near[count, axis] = _SIDE * block
                first[axis], stop[axis] = (
                    min(first[axis], _SIDE * block),
                    max(stop[axis], _SIDE * (block + 1)),
                )
            near[count, 3] = 3 * _BLOCK * n
            count += 1
    if not count:
        return stop, np.zeros((0, 0, 0), float32)
    nx, ny, nz = stop[0] - first[0], stop[1] - first[1], stop[2] - first[2]
    out, cells, found = np.zeros((nx, ny, nz), float32), row_of_cells(_BLOCK), np.empty(_BLOCK, float32)
    for n in range(count):
        for m in range(0, _BLOCK, 8):
            at = near[n, 3] + m
            x, y, z = load8(blocks, at), load8(blocks, at + _BLOCK), load8(blocks, at + 2 * _BLOCK)
            note_cells(padded.shape, x - corner[0], y - corner[1], z - corner[2], cells, m)
        interpolate_row(padded, cells, 0, _BLOCK, found, 0)
        start = ((near[n, 0] - first[0]) * ny + near[n, 1] - first[1]) * nz + near[n, 2] - first[2]
        for m in range(_SIDE**2):
            store4(out, start + (m // _SIDE * ny + m % _SIDE) * nz, load4(found, _SIDE * m))
    return first, out
