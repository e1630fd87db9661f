"""Banded matrices along one axis, dilation, and the derivatives of vector fields."""

from typing import Any

import numpy as np
from numpy import float32, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.simd import lane, load3, load16, picker, store3, store16, vector

LANES = 16
_turned = picker(1, 2, 0, 3)


@inline
def _combine(volume: ndarray, source: int, stride: int, taps: ndarray, out: ndarray, target: int) -> None:
    """Add up the runs of `stride` values from flat index `source`, one for each of the `taps`."""
    wide = 4 * LANES  # four sums at a time, since each waits for its last term
    for block in range(0, stride if stride >= wide else 0, wide):
        b = min(block, stride - wide)
        n, weight = source + b, taps[0]
        p, q = load16(volume, n) * weight, load16(volume, n + 16) * weight
        r, s = load16(volume, n + 32) * weight, load16(volume, n + 48) * weight
        for t in range(1, len(taps)):
            n, weight = n + stride, taps[uintp(t)]
            p, q = p + load16(volume, n) * weight, q + load16(volume, n + 16) * weight
            r, s = r + load16(volume, n + 32) * weight, s + load16(volume, n + 48) * weight
        store16(out, target + b, p)
        store16(out, target + b + 16, q)
        store16(out, target + b + 32, r)
        store16(out, target + b + 48, s)
    for block in range(0, stride if LANES <= stride < wide else 0, LANES):
        b = min(block, stride - LANES)
        p = load16(volume, source + b) * taps[0]
        for t in range(1, len(taps)):
            p += load16(volume, source + t * stride + b) * taps[uintp(t)]
        store16(out, target + b, p)
    for b in range(stride if stride < LANES else 0):
        total = float32(0)
        for t in range(len(taps)):
            total += volume[uintp(source + t * stride + b)] * taps[uintp(t)]
        out[uintp(target + b)] = total


@kernel
def across(volume: ndarray, starts: ndarray, weights: ndarray, first: int, stop: int, out: ndarray) -> None:
    """out[a, i, b] = Σ weights[i, t]·volume[a, starts[i] + t, b], for i from `first` to `stop`."""
    (before, length, after), flat, result = volume.shape, volume.ravel(), out.ravel()
    for a in range(before):
        for i in range(first, stop):
            source, target = (a * length + starts[i]) * after, (a * out.shape[1] + i) * after
            _combine(flat, source, after, weights[i], result, target)


@kernel
def within(lines: ndarray, starts: ndarray, blocks: ndarray, out: ndarray) -> None:
    """Multiply each of the `lines` by a banded matrix, given as dense `blocks` (B, inputs, LANES).

    A block's inputs begin at its entry in `starts`. The last block's outputs overlap those before.
    """
    (count, length), width, flat = lines.shape, out.shape[1], lines.ravel()
    is_short = width < LANES
    result = np.empty((count, LANES), float32) if is_short else out
    step = result.shape[1]
    for a in range(0, count, 4):
        b, c, d = min(a + 1, count - 1), min(a + 2, count - 1), min(a + 3, count - 1)
        for block in range(len(starts)):
            n, m = starts[block], block * blocks.shape[1] * LANES
            p = q = r = s = load16(blocks, m) * 0
            for t in range(blocks.shape[1]):
                weights = load16(blocks, m + t * LANES)
                p, q = (
                    p + weights * flat[uintp(a * length + n + t)],
                    q + weights * flat[uintp(b * length + n + t)],
                )
                r, s = (
                    r + weights * flat[uintp(c * length + n + t)],
                    s + weights * flat[uintp(d * length + n + t)],
                )
            k = min(block * LANES, step - LANES)
            store16(result, a * step + k, p)
            store16(result, b * step + k, q)
            store16(result, c * step + k, r)
            store16(result, d * step + k, s)
    for a in range(count if is_short else 0):
        for k in range(width):
            out[a, k] = result[a, k]


@kernel
def separable(volume: ndarray, x: Any, y: Any, z: Any, first: int, stop: int, out: ndarray) -> None:
    """Filter a volume (X, Y, Z·C) along each axis, for output planes `first` to `stop`.

    `x` and `y` hold the bands of `across`, and `z` that of `within`. Each plane goes through all three while
    it is in the cache.
    """
    (_, ny, nz), (_, height, depth), flat = volume.shape, out.shape, volume.ravel()
    plane = np.empty((ny, nz), float32)
    grows = height > ny  # the last axis is the slowest, so it is filtered while there are fewest lines
    half = np.empty((ny, depth) if grows else (height, nz), float32)
    for i in range(first, stop):
        _combine(flat, x[0][i] * plane.size, plane.size, x[1][i], plane.ravel(), 0)
        if grows:
            within(plane, z[0], z[1], half)
            across(half.reshape(1, ny, depth), y[0], y[1], 0, height, out[i : i + 1])
        else:
            across(plane.reshape(1, ny, nz), y[0], y[1], 0, height, half.reshape(1, height, nz))
            within(half, z[0], z[1], out[i])


@inline
def _either(source: ndarray, first: int, stride: int, count: int, out: ndarray) -> None:
    """Set `out` where any of `count` runs of its length is set. They lie `stride` apart from `first`."""
    out.fill(0)
    for t in range(count):
        run = source[first + t * stride :]
        for n in range(len(out)):
            out[n] |= run[n]


@kernel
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
def determinant(displacement: ndarray, first: int, stop: int, out: ndarray) -> None:
    """Compute the Jacobian determinant in planes `first` to `stop`."""
    _, ny, nz = out.shape
    for i in range(first, stop):
        for j in range(ny):
            for k in range(nz):
                a, b, c = _slopes(displacement, i, j, k)
                a, b, c = a + vector((1, 0, 0, 0)), b + vector((0, 1, 0, 0)), c + vector((0, 0, 1, 0))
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
