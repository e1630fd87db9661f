"""Banded matrices along one axis, and Jacobian determinants."""

from typing import Any

import numpy as np
from numpy import float32, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.simd import lane, load3, load8, store3, store8, vector


@inline
def _run(
    flat: ndarray, source: int, stride: int, weights: ndarray, i: int, out: ndarray, target: int, count: int
) -> None:
    """Compute `count` ≥ 8 neighbouring outputs that share row i of the weights."""
    for block in range(0, count if count >= 32 else 0, 32):  # four sums, since each waits for its last term
        b = min(block, count - 32)
        n, weight = source + b, weights[i, 0]
        p, q = load8(flat, n) * weight, load8(flat, n + 8) * weight
        r, s = load8(flat, n + 16) * weight, load8(flat, n + 24) * weight
        for t in range(1, weights.shape[1]):
            n, weight = n + stride, weights[i, t]
            p, q = p + load8(flat, n) * weight, q + load8(flat, n + 8) * weight
            r, s = r + load8(flat, n + 16) * weight, s + load8(flat, n + 24) * weight
        store8(out, target + b, p)
        store8(out, target + b + 8, q)
        store8(out, target + b + 16, r)
        store8(out, target + b + 24, s)
    for block in range(0, count if count < 32 else 0, 8):
        b = min(block, count - 8)
        eight = load8(flat, source + b) * weights[i, 0]
        for t in range(1, weights.shape[1]):
            eight += load8(flat, source + t * stride + b) * weights[i, t]
        store8(out, target + b, eight)


@inline
def _across_lines(volume: ndarray, source: int, weights: ndarray, i: int, out: ndarray, target: int) -> None:
    """Compute output i of every line: one 3-vector per line, or else one value from four lines at a time."""
    lines, length, stride = volume.shape
    flat, result, line_stride, out_stride = (
        volume.ravel(),
        out.ravel(),
        length * stride,
        out.shape[1] * stride,
    )
    for a in range(0, lines, 1 if stride == 3 else 4):
        total, n = vector((0, 0, 0, 0)), a * line_stride + source
        if stride == 3:
            for t in range(weights.shape[1]):
                total += load3(flat, n + 3 * t) * weights[i, t]
            store3(result, a * out_stride + target, total)
            continue
        more = lines - 1 - a
        b, c, d = min(1, more) * line_stride, min(2, more) * line_stride, min(3, more) * line_stride
        for t in range(weights.shape[1]):
            m = n + t * stride
            total += (
                vector((flat[uintp(m)], flat[uintp(m + b)], flat[uintp(m + c)], flat[uintp(m + d)]))
                * weights[i, t]
            )
        for q in range(4):
            result[uintp((a + min(q, more)) * out_stride + target)] = lane(total, q)


@kernel
def banded(volume: ndarray, starts: ndarray, weights: ndarray, first: int, stop: int, out: ndarray) -> None:
    """out[a, i, b] = Σ weights[i, t]·volume[a, starts[i] + t, b]. Rows `first` to `stop` convolve."""
    (before, length, after), rows = volume.shape, len(starts)
    flat, result = volume.ravel(), out.ravel()
    in_one_run = (stop - first) * after >= 8 and after < 8
    if in_one_run:
        # If the lines keep their length, one run crosses them all, and their ends are redone below.
        joined = before if rows == length else 1
        for a in range(0, before, joined):
            source, target = (a * length + starts[first]) * after, (a * rows + first) * after
            _run(
                flat,
                source,
                after,
                weights,
                first,
                result,
                target,
                ((joined - 1) * rows + stop - first) * after,
            )
    if after >= 8:
        for a in range(before):
            for i in range(rows):
                source, target = (a * length + starts[i]) * after, (a * rows + i) * after
                _run(flat, source, after, weights, i, result, target, after)
        return
    for i in range(rows):
        if not (in_one_run and first <= i < stop):
            for b in range(0, after, 3 if after == 3 else 1):
                source, target = starts[i] * after + b, i * after + b
                _across_lines(volume, source, weights, i, out, target)


@kernel
def separable(volume: ndarray, x: Any, y: Any, z: Any, first: int, stop: int, out: ndarray) -> None:
    """Filter a volume (X, Y, Z, C) along each axis, for output planes `first` to `stop`.

    `x`, `y` and `z` each hold the band arguments of `banded`. Each plane goes through all three while it is
    in the cache.
    """
    nx, ny, nz, channels = volume.shape
    _, height, depth, _ = out.shape
    rows, plane = volume.reshape(1, nx, -1), np.empty((1, 1, ny * nz * channels), float32)
    grows = depth > nz  # the last axis is the slowest, so it is filtered while the plane is smallest
    half = np.empty((ny, depth, channels) if grows else (height, nz, channels), float32)
    for i in range(first, stop):
        banded(rows, x[0][i : i + 1], x[1][i : i + 1], first, first, plane)  # no rows convolve
        if grows:
            banded(plane.reshape(ny, nz, channels), *z, half)
            banded(half.reshape(1, ny, -1), *y, out[i].reshape(1, height, -1))
        else:
            banded(plane.reshape(1, ny, -1), *y, half.reshape(1, height, -1))
            banded(half, *z, out[i])


@kernel
def determinant(displacement: ndarray, first: int, stop: int, out: ndarray) -> None:
    """Compute the Jacobian determinant in planes `first` to `stop`."""
    nx, ny, nz = out.shape
    half, one = float32(0.5), float32(1)
    for i in range(first, stop):
        i0, i1 = max(i - 1, 0), min(i + 1, nx - 1)
        for j in range(ny):
            j0, j1 = max(j - 1, 0), min(j + 1, ny - 1)
            for k in range(nz):
                k0, k1 = max(k - 1, 0), min(k + 1, nz - 1)
                n = 3 * ((i * ny + j) * nz + k)
                a = load3(displacement, n + 3 * (i1 - i) * ny * nz) - load3(
                    displacement, n + 3 * (i0 - i) * ny * nz
                )
                b = load3(displacement, n + 3 * (j1 - j) * nz) - load3(displacement, n + 3 * (j0 - j) * nz)
                c = load3(displacement, n + 3 * (k1 - k)) - load3(displacement, n + 3 * (k0 - k))
                a = a * (half if i1 - i0 == 2 else one) + vector((1, 0, 0, 0))
                b = b * (half if j1 - j0 == 2 else one) + vector((0, 1, 0, 0))
                c = c * (half if k1 - k0 == 2 else one) + vector((0, 0, 1, 0))
                out[i, j, k] = (
                    lane(a, 0) * (lane(b, 1) * lane(c, 2) - lane(b, 2) * lane(c, 1))
                    + lane(a, 1) * (lane(b, 2) * lane(c, 0) - lane(b, 0) * lane(c, 2))
                    + lane(a, 2) * (lane(b, 0) * lane(c, 1) - lane(b, 1) * lane(c, 0))
                )
