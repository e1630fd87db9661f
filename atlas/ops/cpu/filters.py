"""Banded matrices along one axis, dilation, and the derivatives of vector fields."""

from typing import Any

import numpy as np
from numpy import float32, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel, usual_kernel
from atlas.ops.cpu.signatures import Tuple, f4, i8, u1
from atlas.ops.cpu.simd import lane, load3, load16, picker, store3, store16, vector

LANES = 16
_turned = picker(1, 2, 0, 3)


@inline
def _combine(
    volume: ndarray, source: int, stride: int, weights: ndarray, row: int, out: ndarray, target: int
) -> None:
    """Add up the runs of `stride` values from flat index `source`, with one `row` of the `weights`."""
    at, taps = uintp(row), weights.shape[1]
    wide = stride // (4 * LANES) * 4 * LANES  # four sums at a time, since each waits for its last term
    for b in range(0, wide, 4 * LANES):
        n, weight = source + b, weights[at, 0]
        p, q = load16(volume, n) * weight, load16(volume, n + 16) * weight
        r, s = load16(volume, n + 32) * weight, load16(volume, n + 48) * weight
        for t in range(1, taps):
            n, weight = n + stride, weights[at, uintp(t)]
            p, q = p + load16(volume, n) * weight, q + load16(volume, n + 16) * weight
            r, s = r + load16(volume, n + 32) * weight, s + load16(volume, n + 48) * weight
        store16(out, target + b, p)
        store16(out, target + b + 16, q)
        store16(out, target + b + 32, r)
        store16(out, target + b + 48, s)
    for block in range(wide, stride if stride >= LANES else 0, LANES):
        b = min(block, stride - LANES)
        p = load16(volume, source + b) * weights[at, 0]
        for t in range(1, taps):
            p += load16(volume, source + t * stride + b) * weights[at, uintp(t)]
        store16(out, target + b, p)
    for b in range(stride if stride < LANES else 0):
        total = float32(0)
        for t in range(taps):
            total += volume[uintp(source + t * stride + b)] * weights[at, uintp(t)]
        out[uintp(target + b)] = total


@inline
def _inputs(lines: ndarray, n: int, zero: Any, slides: bool) -> Any:
    return load16(lines, n) if slides else zero + lines[uintp(n)]


@inline
def _four_lines(lines: ndarray, firsts: Any, blocks: ndarray, block: int, step: int, slides: bool) -> Any:
    (a, b, c, d), m = firsts, block * blocks.shape[1] * LANES
    p = q = r = s = zero = load16(blocks, m) * 0
    for t in range(blocks.shape[1]):
        weights, n = load16(blocks, m + t * LANES), t * step
        p += weights * _inputs(lines, a + n, zero, slides)
        q += weights * _inputs(lines, b + n, zero, slides)
        r += weights * _inputs(lines, c + n, zero, slides)
        s += weights * _inputs(lines, d + n, zero, slides)
    return p, q, r, s


@inline
def _within(lines: ndarray, source: int, shape: Any, band: Any, out: ndarray, target: int) -> None:
    """Multiply each line from flat index `source` by a band of `Band.blocks`, four lines at a time.

    `shape` is the number of lines, their length, and the distance between their results.
    """
    (count, length, width), (starts, blocks, step) = shape, band
    for a in range(0, count, 4):
        b, c, d = min(a + 1, count - 1), min(a + 2, count - 1), min(a + 3, count - 1)
        for block in range(len(starts)):
            n = source + starts[uintp(block)]
            firsts = n + a * length, n + b * length, n + c * length, n + d * length
            if step:
                p, q, r, s = _four_lines(lines, firsts, blocks, block, step, True)
            else:
                p, q, r, s = _four_lines(lines, firsts, blocks, block, 1, False)
            k = target + min(block * LANES, width - LANES)
            store16(out, k + a * width, p)
            store16(out, k + b * width, q)
            store16(out, k + c * width, r)
            store16(out, k + d * width, s)


@usual_kernel(
    f4[:, :, ::1],
    Tuple((i8[::1], f4[:, ::1])),
    Tuple((i8[::1], f4[:, ::1])),
    Tuple((i8[::1], f4[:, :, ::1], i8)),
    i8,
    i8,
    f4[:, :, ::1],
)
def separable(volume: ndarray, x: Any, y: Any, z: Any, first: int, stop: int, out: ndarray) -> None:
    """Filter a volume (X, Y, Z·C) along each axis, for output planes `first` to `stop`.

    `x` and `y` hold a band's starts and weights, and `z` its blocks. Each plane goes through all three while
    it is in the cache.
    """
    (_, ny, nz), (_, height, depth), flat, result = volume.shape, out.shape, volume.ravel(), out.ravel()
    grows = height > ny  # the last axis is the slowest, so it is filtered while there are fewest lines
    count, width, margin = ny if grows else height, max(depth, LANES), nz + 2 * LANES
    plane, half = np.zeros(ny * nz + 2 * margin, float32), np.zeros(count * nz + 2 * margin, float32)
    lines, is_direct = np.empty(count * width, float32), not grows and depth == width
    for i in range(first, stop):
        _combine(flat, x[0][i] * ny * nz, ny * nz, x[1], i, plane, margin)
        for j in range(0 if grows else height):
            _combine(plane, margin + y[0][uintp(j)] * nz, nz, y[1], j, half, margin + j * nz)
        into, target = (result, i * height * depth) if is_direct else (lines, 0)
        _within(plane if grows else half, margin, (count, nz, width), z, into, target)
        for j in range(count if depth < width else 0):  # close the gaps between short lines
            for k in range(depth):
                lines[uintp(j * depth + k)] = lines[uintp(j * width + k)]
        for j in range(height if grows else 0):
            _combine(lines, y[0][uintp(j)] * depth, depth, y[1], j, result, (i * height + j) * depth)
        for n in range(0 if grows or is_direct else height * depth):
            result[uintp(i * height * depth + n)] = lines[uintp(n)]


@inline
def _either(source: ndarray, first: int, stride: int, count: int, out: ndarray) -> None:
    """Set `out` where any of `count` runs of its length is set. They lie `stride` apart from `first`."""
    out.fill(0)
    for t in range(count):
        run = source[first + t * stride :]
        for n in range(len(out)):
            out[n] |= run[n]


@usual_kernel(u1[:, :, ::1], i8, u1[:, :, ::1])
def dilate(mask: ndarray, radius: int, out: ndarray) -> None:
    """Grow a mask of bytes by a cube."""
    nx, ny, nz = mask.shape
    width, side = nz + 2 * radius, 2 * radius + 1
    plane, padded = np.empty(ny * nz, mask.dtype), np.zeros((ny + side) * width, mask.dtype)
    rows, square = np.empty((ny + 1) * width, mask.dtype), np.empty(ny * width, mask.dtype)
    for i in range(nx):
        low = max(i - radius, 0)
        _either(mask.ravel(), low * ny * nz, ny * nz, min(i + radius + 1, nx) - low, plane)
        for j in range(ny):
            for k in range(nz):
                padded[uintp((j + radius) * width + radius + k)] = plane[uintp(j * nz + k)]
        _either(padded, 0, width, side, rows)
        _either(rows, 0, 1, side, square)
        for j in range(ny):
            for k in range(nz):
                out[i, j, k] = square[uintp(j * width + k)]


@inline
def _slope(field: ndarray, n: int, index: int, length: int, stride: int) -> Any:
    """The derivative of the vector at flat index n along one axis: central, or one-sided at its ends."""
    back, ahead = min(index, 1), min(length - 1 - index, 1)
    return (load3(field, n + ahead * stride) - load3(field, n - back * stride)) * (0.5 if back & ahead else 1)


@inline
def _slopes(field: ndarray, i: int, j: int, k: int) -> tuple[Any, Any, Any]:
    nx, ny, nz, _ = field.shape
    n = 3 * ((i * ny + j) * nz + k)
    return _slope(field, n, i, nx, 3 * ny * nz), _slope(field, n, j, ny, 3 * nz), _slope(field, n, k, nz, 3)


@kernel
def determinant(displacement: ndarray, voxel: float, first: int, stop: int, out: ndarray) -> None:
    """Compute the Jacobian determinant in planes `first` to `stop`. A voxel has the length `voxel`."""
    (_, ny, nz), scale = out.shape, float32(1 / voxel)
    for i in range(first, stop):
        for j in range(ny):
            for k in range(nz):
                a, b, c = _slopes(displacement, i, j, k)
                a, b = a * scale + vector((1, 0, 0, 0)), b * scale + vector((0, 1, 0, 0))
                c = c * scale + vector((0, 0, 1, 0))
                terms = a * _turned(b * _turned(c, c) - _turned(b, b) * c, a)
                out[i, j, k] = lane(terms, 0) + lane(terms, 1) + lane(terms, 2)


@kernel
def bracket(a: ndarray, b: ndarray, first: int, stop: int, out: ndarray) -> None:
    """Compute the Lie bracket Da·b − Db·a in planes `first` to `stop`."""
    _, ny, nz, _ = out.shape
    for i in range(first, stop):
        for j in range(ny):
            for k in range(nz):
                (p, q, r), (x, y, z) = _slopes(a, i, j, k), _slopes(b, i, j, k)
                ours = p * b[i, j, k, 0] + q * b[i, j, k, 1] + r * b[i, j, k, 2]
                theirs = x * a[i, j, k, 0] + y * a[i, j, k, 1] + z * a[i, j, k, 2]
                store3(out, 3 * ((i * ny + j) * nz + k), ours - theirs)
