"""Interpolation at voxel positions, clamped to the volume.

Every axis of a volume is at least two voxels long. Positions are (N, 3) and vector fields (X, Y, Z, 3).
A kernel that takes `plane` is given only some planes of its result, and that is the index of the first.
"""

from typing import Any

import numpy as np
from numpy import float32, int32, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel, usual_kernel
from atlas.ops.cpu.signatures import UniTuple, b1, f4, f8, i8
from atlas.ops.cpu.simd import (
    at_least,
    at_most,
    gather_pairs,
    lane,
    lerp,
    load3,
    load4,
    load8,
    load_fourths,
    load_thirds,
    picker,
    prefetch,
    rotate,
    store3,
    store4,
    store8,
    store_offsets,
    two_vectors,
    vector,
    whole,
)

_BLOCK = 128  # voxels, a multiple of eight
_from_third = picker(2, 3, 4, 5, 6, 7, 7, 7)
_eight, _sixteen = picker(*range(8)), picker(*range(16))
_row0, _row1, _row2, _row3 = (picker(*range(n, n + 4)) for n in range(0, 16, 4))


@inline
def _split(position: Any, last: Any) -> tuple[Any, Any]:
    """The cell that holds a position, and the fraction of the way across it."""
    inside = at_most(at_least(position, 0), last)
    cell = at_most(whole(inside), last - 1)
    return cell, inside - cell


@inline
def locate(shape: Any, position: Any) -> tuple[int, Any, Any, Any]:
    """The flat index of the first corner of the cell around a position, and the three fractions."""
    cell, fraction = _split(position, vector((shape[0] - 1, shape[1] - 1, shape[2] - 1, 1)))
    first = (int(lane(cell, 0)) * shape[1] + int(lane(cell, 1))) * shape[2] + int(lane(cell, 2))
    return first, lane(fraction, 0), lane(fraction, 1), lane(fraction, 2)


@inline
def across(field: ndarray, n: int, fx: float, fy: float) -> Any:
    """Four values from flat index n, interpolated along x and y."""
    row = field.shape[3] * field.shape[2]
    plane = row * field.shape[1]
    near = lerp(load4(field, n), load4(field, n + row), fy)
    return lerp(near, lerp(load4(field, n + plane), load4(field, n + plane + row), fy), fx)


@inline
def row_of_cells(length: int) -> tuple[ndarray, ndarray]:
    """Allocate buffers for the flat index and the three fractions of each cell of a row."""
    return np.empty(length, int32), np.empty((3, length), float32)


@inline
def note_cells(shape: Any, x: Any, y: Any, z: Any, cells: Any, k: int) -> None:
    """Store the cells and fractions of eight positions in a `row_of_cells`, from index k."""
    (nx, ny, nz), (offsets, fractions) = shape, cells
    (i, fx), (j, fy), (depth, fz) = _split(x, nx - 1), _split(y, ny - 1), _split(z, nz - 1)
    store_offsets(offsets, k, i * ny + j, nz, depth)
    store8(fractions, k, fx)
    store8(fractions, k + len(offsets), fy)
    store8(fractions, k + 2 * len(offsets), fz)


@inline
def note_points(shape: Any, points: ndarray, first: int, count: int, cells: Any) -> None:
    """Store the cells and fractions of `count` ≥ 8 of the `points`, starting at point `first`."""
    for block in range(0, count, 8):
        k = min(block, count - 8)
        n = 3 * (first + k)
        x, y, z = load_thirds(points, n), load_thirds(points, n + 1), load_thirds(points, n + 2)
        note_cells(shape, x, y, z, cells, k)


@inline
def interpolate_row(volume: ndarray, cells: Any, start: int, stop: int, out: ndarray, n: int) -> None:
    """Interpolate a scalar volume in the stored cells `start` to `stop`, into the row at index n of `out`.

    Locating and interpolating are two short loops, which the processor overlaps far better than one long one.
    """
    (_, ny, nz), (offsets, fractions) = volume.shape, cells
    for block in range(start, stop, 8):
        k = min(block, stop - 8)
        fy, fz = load8(fractions, k + len(offsets)), load8(fractions, k + 2 * len(offsets))
        (a, b), (c, d) = gather_pairs(volume, 0, offsets, k), gather_pairs(volume, nz, offsets, k)
        (e, f), (g, h) = (
            gather_pairs(volume, ny * nz, offsets, k),
            gather_pairs(volume, ny * nz + nz, offsets, k),
        )
        near, far = lerp(lerp(a, b, fz), lerp(c, d, fz), fy), lerp(lerp(e, f, fz), lerp(g, h, fz), fy)
        store8(out, n + k, lerp(near, far, load8(fractions, k)))


@inline
def column(matrix: ndarray, n: int) -> Any:
    return vector((matrix[0, n], matrix[1, n], matrix[2, n], 0))


@inline
def vector_buffers(field: ndarray, count: int) -> tuple[ndarray, Any]:
    """Allocate the `points` and the `scratch` of `vectors_at`, for up to `count` points."""
    length = 3 * count + 8
    last = np.zeros(length, float32)
    for k in range(count):
        store3(last, 3 * k, vector(field.shape) - 1)
    scratch = last, np.empty(length, float32), np.empty(length, float32), np.empty(count, int32)
    return np.zeros(length, float32), scratch


@inline
def vectors_at(field: ndarray, count: int, points: ndarray, scratch: Any) -> None:
    """Replace `count` flat `points` by the field's vectors there."""
    last, cells, fractions, firsts = scratch
    ny, nz = int32(field.shape[1]), int32(field.shape[2])
    for m in range(0, 3 * count, 8):
        cell, fraction = _split(load8(points, m), load8(last, m))
        store8(cells, m, cell)
        store8(fractions, m, fraction)
    for k in range(count):
        firsts[k] = (int32(cells[3 * k]) * ny + int32(cells[3 * k + 1])) * nz + int32(cells[3 * k + 2])
    row, plane = 3 * nz, 3 * nz * ny
    for k in range(count):
        n, fx, fy = 3 * firsts[k], fractions[3 * k], fractions[3 * k + 1]
        if n + plane + row + 8 <= field.size:
            near = lerp(load8(field, n), load8(field, n + row), fy)
            a, b = two_vectors(
                lerp(near, lerp(load8(field, n + plane), load8(field, n + plane + row), fy), fx)
            )
        else:  # the very last cell
            a, b = across(field, n, fx, fy), rotate(across(field, n + 2, fx, fy))
        store4(points, 3 * k, lerp(a, b, fractions[3 * k + 2]))


@inline
def _tabulate(matrix: ndarray, ny: int, nz: int, out: ndarray, increments: ndarray) -> None:
    """Fill `out` with matrix·(0, j, k) for a plane, and `increments` with a block's change per plane."""
    for j in range(ny):
        start = column(matrix, 1) * j + column(matrix, 3)
        for k in range(nz):
            store3(out, 3 * (j * nz + k), start + column(matrix, 2) * k)
    for k in range(_BLOCK):
        store3(increments, 3 * k, column(matrix, 0))


@usual_kernel(f4[:, :, :, ::1], f8[:, :, ::1], f4[:, :, :, ::1], UniTuple(f8, 3), i8, f4[:, :, :, ::1])
def displace(
    field: ndarray, matrices: ndarray, inner: ndarray, factors: Any, plane: int, out: ndarray
) -> None:
    """a·inner + b·field(A·i + c·inner) at each voxel i, or B·i + b·field(A·i) if `inner` is empty.

    `matrices` holds A and B, and `factors` a, b and c. A plane of `out` has at least eight voxels.
    """
    nx, ny, nz, _ = out.shape
    size, length, (a, b, c) = ny * nz, 3 * _BLOCK + 8, factors
    tables, increments = np.empty((2, 3 * size), float32), np.empty((2, length), float32)
    points, scratch = vector_buffers(field, _BLOCK)
    for which in range(1 if inner.size else 2):
        _tabulate(matrices[which], ny, nz, tables[which], increments[which])
    for i in range(nx):
        for block in range(0, size, min(_BLOCK, size // 8 * 8)):
            count = min(_BLOCK, size // 8 * 8, (size - block + 7) // 8 * 8)
            start = 3 * min(block, size - count)  # the last block overlaps the one before
            n = 3 * i * size + start
            for m in range(0, 3 * count, 8):
                here = load8(tables, start + m) + load8(increments, m) * (plane + i)
                store8(points, m, here + load8(inner, n + m) * c if inner.size else here)
            vectors_at(field, count, points, scratch)
            for m in range(0, 3 * count, 8):
                if inner.size:
                    base = load8(inner, n + m) * a
                else:
                    base = load8(tables, 3 * size + start + m) + load8(increments, length + m) * (plane + i)
                store8(out, n + m, base + load8(points, m) * b)


@kernel
def affine_positions(matrix: ndarray, plane: int, out: ndarray) -> None:
    nx, ny, nz, _ = out.shape
    x, y, z, shift = column(matrix, 0), column(matrix, 1), column(matrix, 2), column(matrix, 3)
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                store3(out, 3 * ((i * ny + j) * nz + k), x * (plane + i) + y * j + shift + z * k)


@kernel
def linear(volume: ndarray, points: ndarray, out: ndarray) -> None:
    """`volume` is (X, Y, Z, C) and `out` is (N, C)."""
    channels = volume.shape[3]
    if channels == 3:
        (block, scratch), flat_points, flat_out = vector_buffers(volume, _BLOCK), points.ravel(), out.ravel()
        for start in range(0, len(points), _BLOCK):
            count = min(_BLOCK, len(points) - start)
            for m in range(3 * count):
                block[uintp(m)] = flat_points[uintp(3 * start + m)]
            vectors_at(volume, count, block, scratch)
            for m in range(3 * count):
                flat_out[uintp(3 * start + m)] = block[uintp(m)]
        return
    flat, row, plane = (
        volume.ravel(),
        volume.shape[2] * channels,
        volume.shape[1] * volume.shape[2] * channels,
    )
    for n in range(len(points)):
        first, fx, fy, fz = locate(volume.shape, load3(points, 3 * n))
        for c in range(channels):
            m = first * channels + c
            face = lerp(_face(flat, m, row, plane), _face(flat, m + channels, row, plane), fz)
            out[n, c] = lerp(
                lerp(lane(face, 0), lane(face, 1), fy), lerp(lane(face, 2), lane(face, 3), fy), fx
            )


@kernel
def linear_scalar(volume: ndarray, points: ndarray, out: ndarray) -> None:
    """Interpolate a scalar volume linearly at eight points or more."""
    count = min(_BLOCK, len(points))
    cells = row_of_cells(count)
    for block in range(0, len(points), count):
        first = min(block, len(points) - count)
        note_points(volume.shape, points, first, count, cells)
        for k in range(0, count, 8):
            prefetch(volume, cells[0][uintp(k)] + (volume.shape[1] + 3) * volume.shape[2])
        interpolate_row(volume, cells, 0, count, out, first)


@inline
def _face(flat: ndarray, m: int, row: int, plane: int) -> Any:
    return vector(
        (flat[uintp(m)], flat[uintp(m + row)], flat[uintp(m + plane)], flat[uintp(m + plane + row)])
    )


@inline
def corner(index: int, shape: Any, fx: float, fy: float, fz: float) -> tuple[int, Any, Any, Any]:
    """The flat offset of a cell's corner 0 to 7, and its weight along each axis."""
    i, j, k, one = index >> 2, (index >> 1) & 1, index & 1, float32(1)
    offset = (i * shape[1] + j) * shape[2] + k
    return offset, fx if i else one - fx, fy if j else one - fy, fz if k else one - fz


@kernel
def linear_adjoint(
    volume: ndarray, points: ndarray, gradient: ndarray, to_volume: ndarray, to_points: ndarray
) -> None:
    """The gradients of Σ gradient·linear(volume, points). An empty `to_volume` is left alone."""
    channels, flat, scatter = volume.shape[3], volume.ravel(), to_volume.ravel()
    for n in range(len(points)):
        first, fx, fy, fz = locate(volume.shape, load3(points, 3 * n))
        slope = vector((0, 0, 0, 0))
        for index in range(8):
            offset, wx, wy, wz = corner(index, volume.shape, fx, fy, fz)
            dot = float32(0)
            for c in range(channels):
                m = uintp((first + offset) * channels + c)
                dot += gradient[n, c] * flat[m]
                if scatter.size:
                    scatter[m] += wx * wy * wz * gradient[n, c]
            signs = vector((index >> 2, (index >> 1) & 1, index & 1, 0)) * 2 - 1
            slope += signs * vector((wy * wz, wx * wz, wx * wy, 0)) * dot
        for axis in range(3):
            inside = 0 < points[n, axis] < volume.shape[axis] - 1
            to_points[n, axis] = lane(slope, axis) if inside else 0


@inline
def _note_catmull_rom(position: Any, length: int, weights: ndarray, n: int) -> Any:
    """Store four rows of weights for eight positions along a padded axis, and return their cells."""
    cell, t = _split(position, length - 3)
    s = 1 - t
    store8(weights, n, t * s * s * -0.5)
    store8(weights, n + _BLOCK, t * t * (t * 1.5 - 2.5) + 1)
    store8(weights, n + 2 * _BLOCK, s * s * (s * 1.5 - 2.5) + 1)
    store8(weights, n + 3 * _BLOCK, s * t * t * -0.5)
    return cell


@inline
def _note_cubic(
    shape: Any, points: ndarray, first: int, count: int, firsts: ndarray, weights: ndarray
) -> None:
    """For `count` points from `first`, store the flat index of the first of their 4³ voxels, and weights."""
    for block in range(0, count, 8):
        k = min(block, count - 8)
        n = 3 * (first + k)
        x = _note_catmull_rom(load_thirds(points, n), shape[0], weights, k)
        y = _note_catmull_rom(load_thirds(points, n + 1), shape[1], weights, k + 4 * _BLOCK)
        z = _note_catmull_rom(load_thirds(points, n + 2), shape[2], weights, k + 8 * _BLOCK)
        store_offsets(firsts, k, x * shape[1] + y, shape[2], z)


@usual_kernel(f4[:, :, ::1])
def padded_for_cubic(volume: ndarray) -> tuple[ndarray, ndarray]:
    """The volume continued by one voxel on every side, and flat flags for the voxels of that.

    A flag is false if the 4³ voxels that start at its voxel are all 0, as around a stripped brain.
    """
    nx, ny, nz = volume.shape[0] + 2, volume.shape[1] + 2, volume.shape[2] + 2
    padded, flags = np.empty((nx, ny, nz), float32), np.empty((2, nx * ny * nz), np.bool_)
    for i in range(nx):
        for j in range(ny):
            row, out = volume[min(max(i - 1, 0), nx - 3), min(max(j - 1, 0), ny - 3)], padded[i, j]
            for k in range(nz - 2):
                out[uintp(k + 1)] = row[k]
            out[0], out[nz - 1] = row[0], row[nz - 3]
    flat, now, then = padded.ravel(), flags[0], flags[1]
    for n in range(len(flat)):
        now[n] = flat[n] != 0
    for stride in (1, nz, ny * nz):
        b, c, d = now[stride:], now[2 * stride :], now[3 * stride :]
        for n in range(len(d)):
            then[n] = now[n] | b[n] | c[n] | d[n]
        now, then = then, now
    return padded, now


@usual_kernel(f4[:, :, :, ::1], f4[:, ::1], f4[:, ::1])
def cubic_vectors(padded: ndarray, points: ndarray, out: ndarray) -> None:
    """As `cubic`, for a vector field."""
    (_, ny, nz, _), count = padded.shape, min(_BLOCK, len(points))
    firsts, weights = np.empty(_BLOCK, int32), np.empty((3, 4, _BLOCK), float32)
    for start in range(0, len(points), count):
        first = min(start, len(points) - count)
        _note_cubic(padded.shape, points, first, count, firsts, weights)
        for k in range(count):
            near = far = vector((0, 0, 0, 0, 0, 0, 0, 0))  # values 0 to 7 and 4 to 11 of four vectors along z
            for i in range(4):
                for j in range(4):
                    m, weight = 3 * (firsts[k] + (i * ny + j) * nz), weights[0, i, k] * weights[1, j, k]
                    near, far = near + load8(padded, m) * weight, far + load8(padded, m + 4) * weight
            (a, b), (c, d) = two_vectors(near), two_vectors(_from_third(far, far))
            total = a * weights[2, 0, k] + b * weights[2, 1, k] + c * weights[2, 2, k] + d * weights[2, 3, k]
            store3(out, 3 * (first + k), total)


@inline
def _four_rows(volume: ndarray, n: int, row: int) -> Any:
    """Sixteen lanes: four values from each of four rows."""
    near, far = (
        _eight(load4(volume, n), load4(volume, n + row)),
        _eight(load4(volume, n + 2 * row), load4(volume, n + 3 * row)),
    )
    return _sixteen(near, far)


@usual_kernel(f4[:, :, ::1], b1[::1], f4[:, ::1], f4[::1])
def cubic(padded: ndarray, needed: ndarray, points: ndarray, out: ndarray) -> None:
    """Eight or more `points` index a scalar volume. The other inputs come from `padded_for_cubic`."""
    (nx, ny, nz), count = padded.shape, min(_BLOCK, len(points))
    firsts, weights = np.empty(_BLOCK, int32), np.empty((3, 4, _BLOCK), float32)
    columns = np.empty(4 * _BLOCK, float32)  # each point's four values along z
    groups = np.empty(_BLOCK // 8, np.int64)  # the groups of eight points that need interpolating
    for start in range(0, len(points), count):
        first, used = min(start, len(points) - count), 0
        for block in range(0, count, 8):
            k = min(block, count - 8)
            n = 3 * (first + k)
            x, y, z = load_thirds(points, n), load_thirds(points, n + 1), load_thirds(points, n + 2)
            store_offsets(
                firsts, k, _split(x, nx - 3)[0] * ny + _split(y, ny - 3)[0], nz, _split(z, nz - 3)[0]
            )
            store8(out, first + k, vector((0, 0, 0, 0, 0, 0, 0, 0)))
            any_needed = False
            for m in range(k, k + 8):
                any_needed |= needed[uintp(firsts[uintp(m)])]
            if any_needed:
                for plane in range(5):
                    prefetch(padded, firsts[uintp(k)] + (plane * ny + 6) * nz)
                _note_catmull_rom(x, nx, weights, k)
                _note_catmull_rom(y, ny, weights, k + 4 * _BLOCK)
                _note_catmull_rom(z, nz, weights, k + 8 * _BLOCK)
                groups[used], used = k, used + 1
        for group in groups[:used]:
            for place in range(group, group + 8):
                at = uintp(place)
                n = firsts[at]
                square = _four_rows(padded, n, nz) * weights[0, 0, at]
                for i in range(1, 4):
                    square += _four_rows(padded, n + i * ny * nz, nz) * weights[0, i, at]
                near = _row0(square, square) * weights[1, 0, at] + _row1(square, square) * weights[1, 1, at]
                far = _row2(square, square) * weights[1, 2, at] + _row3(square, square) * weights[1, 3, at]
                store4(columns, 4 * place, near + far)
        for k in groups[:used]:
            eight = load_fourths(columns, 4 * k) * load8(weights, k + 8 * _BLOCK)
            for depth in range(1, 4):
                eight += load_fourths(columns, 4 * k + depth) * load8(weights, k + (8 + depth) * _BLOCK)
            store8(out, first + k, eight)


@kernel
def nearest(volume: ndarray, points: ndarray, out: ndarray) -> None:
    """`out` is 0 more than half a voxel outside `volume`."""
    nx, ny, nz = volume.shape
    for n in range(len(points)):
        i, j, k = np.floor(points[n, 0] + 0.5), np.floor(points[n, 1] + 0.5), np.floor(points[n, 2] + 0.5)
        inside = 0 <= i < nx and 0 <= j < ny and 0 <= k < nz
        out[n] = volume[uintp(i), uintp(j), uintp(k)] if inside else 0


@kernel
def inside(low: ndarray, high: ndarray, points: ndarray, out: ndarray) -> None:
    (x0, y0, z0), (x1, y1, z1), flat = low, high, points.ravel()
    for n in range(len(out)):
        x, y, z = flat[3 * n], flat[3 * n + 1], flat[3 * n + 2]
        out[n] = (x >= x0) & (x < x1) & (y >= y0) & (y < y1) & (z >= z0) & (z < z1)


@kernel
def transform_points(matrix: ndarray, points: ndarray, out: ndarray) -> None:
    x, y, z, shift = column(matrix, 0), column(matrix, 1), column(matrix, 2), column(matrix, 3)
    for n in range(len(points)):
        store3(out, 3 * n, x * points[n, 0] + y * points[n, 1] + z * points[n, 2] + shift)


@kernel
def on_grid(volume: ndarray, matrix: ndarray, plane: int, out: ndarray) -> None:
    """Interpolate a scalar volume at matrix·i for each voxel i of `out`. Rows hold eight or more voxels."""
    nx, ny, nz = out.shape
    cells = row_of_cells(nz)
    for i in range(nx):
        for j in range(ny):
            start = column(matrix, 0) * (plane + i) + column(matrix, 1) * j + column(matrix, 3)
            for block in range(0, nz, 8):
                k = min(block, nz - 8)
                ramp = vector((0, 1, 2, 3, 4, 5, 6, 7)) + k
                x, y = ramp * matrix[0, 2] + lane(start, 0), ramp * matrix[1, 2] + lane(start, 1)
                z = ramp * matrix[2, 2] + lane(start, 2)
                note_cells(volume.shape, x, y, z, cells, k)
            interpolate_row(volume, cells, 0, nz, out, (i * ny + j) * nz)
