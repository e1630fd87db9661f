"""One iteration of symmetric registration, eight or more voxels at a time.

Volumes are (X, Y, Z) with Z ≥ 10. `spans` (X, Y, 2) gives the part of each row to work on: at least
eight voxels or none, and clear of the volume's faces. The last block of a row overlaps the one before.
The lattice holds every second voxel. A kernel computes the planes `first` to `last` (excluded) of its result.
"""

from typing import Any

import numpy as np
from numpy import float32, int64, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel, usual_kernel
from atlas.ops.cpu.sampling import interpolate_row, note_cells, row_of_cells, vector_buffers, vectors_at
from atlas.ops.cpu.signatures import UniTuple, b1, f4, f8, i8
from atlas.ops.cpu.simd import (
    WIDE,
    at_least,
    at_most,
    lane,
    load3,
    load4,
    load8,
    load_wide,
    picker,
    prefetch,
    store3,
    store4,
    store8,
    store_wide,
    vector,
)

RIM = 3  # voxels at each face whose weight is 0: a window, its gradient and the image's slope each need one
_AHEAD = 3  # rows. Spans are too short for the processor to foresee which memory comes next.


def _component(axis: int, first: int) -> Any:
    """Picks one component of five lattice vectors for eight voxels, from their values 0 to 7 and 7 to 14."""
    values = [3 * ((first + voxel) // 2) + axis for voxel in range(8)]
    return picker(*(n + (n > 7) for n in values))


_x0, _y0, _z0, _x1, _y1, _z1, _x2, _y2, _z2 = (_component(c, n) for n in range(3) for c in range(3))
_back_one, _WIDE_RAMP = picker(*range(7, 15)), tuple(range(WIDE))
_wide_back_one, _wide_back_two = (picker(*range(WIDE - n, 2 * WIDE - n)) for n in (1, 2))
_evens, _odds = picker(*range(0, 16, 2)), picker(*range(1, 16, 2))
_first_eight, _last_four = picker(0, 4, 8, 1, 5, 9, 2, 6), picker(10, 3, 7, 11)  # of four 3-vectors


@inline
def _ramp(start: int) -> Any:
    return vector((0, 1, 2, 3, 4, 5, 6, 7)) + start


@inline
def _before(stop: int, voxels: Any) -> Any:
    """1 in the lanes whose `voxels` lie before `stop`, and 0 in the others."""
    return at_least(at_most(stop - voxels, 1), 0)


@kernel
def row_spans(marks: ndarray) -> ndarray:
    """The start and stop (X, Y, 2) of the positive values in each row. An empty row's start is its length."""
    nx, ny, nz = marks.shape
    spans = np.empty((nx, ny, 2), np.int64)
    for i in range(nx):
        for j in range(ny):
            start, stop, n = _ramp(0) * 0 + nz, _ramp(0) * 0, (i * ny + j) * nz
            for block in range(0, nz, 8):
                k = min(block, nz - 8)
                marked = at_most(at_least(load8(marks, n + k) * 1e38, 0) * 1e38, 1)
                start, stop = (
                    at_most(nz + (_ramp(k) - nz) * marked, start),
                    at_least(_ramp(k + 1) * marked, stop),
                )
            low, high = lane(start, 0), lane(stop, 0)
            for m in range(1, 8):
                low, high = min(low, lane(start, m)), max(high, lane(stop, m))
            spans[i, j, 0], spans[i, j, 1] = low, high
    return spans


@kernel
def widened(spans: ndarray, radius: int) -> ndarray:
    """The `row_spans` that hold those of all rows within `radius`."""
    nx, ny, _ = spans.shape
    out = spans.copy()
    for a in range(-radius, radius + 1):
        for i in range(max(-a, 0), min(nx - a, nx)):
            for b in range(-radius, radius + 1):
                for j in range(uintp(max(-b, 0)), uintp(min(ny - b, ny))):
                    out[i, j, 0] = min(out[i, j, 0], spans[i + a, uintp(int64(j) + b), 0])
                    out[i, j, 1] = max(out[i, j, 1], spans[i + a, uintp(int64(j) + b), 1])
    return out


@usual_kernel(f4[:, :, :, ::1], f8, i8[:, :, ::1], f4[:, :, :, ::1], i8, i8)
def flow(velocity: ndarray, time: float, spans: ndarray, out: ndarray, first: int, last: int) -> None:
    """The displacement after `time`, by the midpoint rule. Here `spans` are those of the lattice."""
    _, ny, nz, _ = velocity.shape
    points, scratch = vector_buffers(velocity, ny * nz)
    for i in range(first, last):
        count = 0
        for j in range(ny):
            for k in range(spans[i, j, 0], spans[i, j, 1]):
                here = load3(velocity, 3 * ((i * ny + j) * nz + k))
                store4(points, 3 * count, vector((i, j, k, 0)) + here * (time / 2))
                count += 1
        vectors_at(velocity, count, points, scratch)
        n = 0
        for j in range(ny):
            row = 3 * (i * ny + j) * nz
            for k in range(spans[i, j, 0], spans[i, j, 1]):
                store3(out, row + 3 * k, load4(points, n) * time)
                n += 3


@inline
def _four_rows(field: ndarray, n: int, row: int, plane: int) -> Any:
    return load8(field, n) + load8(field, n + row) + load8(field, n + plane) + load8(field, n + plane + row)


@usual_kernel(f4[:, :, ::1], f4[:, :, :, ::1], i8[:, :, ::1], f4[:, :, ::1], i8, i8)
def warp(volume: ndarray, displacement: ndarray, spans: ndarray, out: ndarray, first: int, last: int) -> None:
    (_, ny, nz), (_, height, depth, _) = out.shape, displacement.shape
    cells, ahead = row_of_cells(nz), (volume.shape[1] + _AHEAD) * volume.shape[2]
    for i in range(first, last):
        for j in range(ny):
            start, stop = spans[i, j, 0], spans[i, j, 1]
            row, plane = j % 2 * 3 * depth, i % 2 * 3 * depth * height  # to the next lattice row, if between
            for block in range(start, stop, 8):
                k = min(block, stop - 8)
                n = 3 * ((i // 2 * height + j // 2) * depth + k // 2)
                p, q = _four_rows(displacement, n, row, plane), _four_rows(displacement, n + 7, row, plane)
                x, y, z = (_x2(p, q), _y2(p, q), _z2(p, q)) if k % 2 else (_x0(p, q), _y0(p, q), _z0(p, q))
                # Each is now a sum over eight lattice points, and a lattice step is two voxels.
                x, y, z = (x + _x1(p, q)) * 0.25, (y + _y1(p, q)) * 0.25, (z + _z1(p, q)) * 0.25
                note_cells(volume.shape, x + i, y + j, z + _ramp(k), cells, k)
                prefetch(volume, cells[0][uintp(k)] + ahead)
                prefetch(out, (i * ny + j + _AHEAD) * nz + k)
            interpolate_row(volume, cells, start, stop, out, (i * ny + j) * nz)


@inline
def _nine(now: Any, before: Any, rows: ndarray, older: int, newer: int) -> Any:
    """For each voxel of a block, the sum of the 3×3 values that end at it, along y and z.

    `before` is the row's previous block. `rows` keeps the sums along z of the last two rows.
    """
    three = now + _wide_back_one(before, now) + _wide_back_two(before, now)
    total = three + load_wide(rows, older) + load_wide(rows, newer)
    store_wide(rows, older, three)
    return total


@inline
def _window_sums(now: Any, before: Any, rows: ndarray, first: int, j: int, k: int) -> Any:
    """`_nine` of five quantities. Theirs are the `rows` (2, 10, Z') from `first`."""
    length = rows.shape[2]
    older, newer = (j % 2 * 10 + first) * length + k, ((j + 1) % 2 * 10 + first) * length + k
    return (
        _nine(now[0], before[0], rows, older, newer),
        _nine(now[1], before[1], rows, older + length, newer + length),
        _nine(now[2], before[2], rows, older + 2 * length, newer + 2 * length),
        _nine(now[3], before[3], rows, older + 3 * length, newer + 3 * length),
        _nine(now[4], before[4], rows, older + 4 * length, newer + 4 * length),
    )


@inline
def _column_sums(a: ndarray, b: ndarray, n: int, plane: int) -> Any:
    """Σa, Σb, Σaa, Σbb and Σab over three planes."""
    a0, a1, a2 = load_wide(a, n - plane), load_wide(a, n), load_wide(a, n + plane)
    b0, b1, b2 = load_wide(b, n - plane), load_wide(b, n), load_wide(b, n + plane)
    aa, bb, ab = a0 * a0 + a1 * a1 + a2 * a2, b0 * b0 + b1 * b1 + b2 * b2, a0 * b0 + a1 * b1 + a2 * b2
    return a0 + a1 + a2, b0 + b1 + b2, aa, bb, ab


@inline
def _window_terms(sums: Any, weight: Any, floor: float, least_sign: float) -> Any:
    """The coefficients of what a window adds to the gradients of its voxels. That is linear in a and b."""
    mean_a, mean_b = sums[0] * (1 / 27), sums[1] * (1 / 27)
    var_a = at_least(sums[2] * (1 / 27) - mean_a * mean_a, 0) + floor
    var_b = at_least(sums[3] * (1 / 27) - mean_b * mean_b, 0) + floor
    covariance, inverse = sums[4] * (1 / 27) - mean_a * mean_b, 1 / (var_a * var_b)
    sign = at_least(at_most(covariance * 1e30, 1), least_sign)
    cross = weight * sign * covariance * inverse * (-2 / 27)
    own_a, own_b = cross * covariance * inverse * var_b, cross * covariance * inverse * var_a
    return cross, own_a, own_b, own_a * mean_a - cross * mean_b, own_b * mean_b - cross * mean_a


@inline
def _add_terms(terms: Any, a: ndarray, b: ndarray, to_a: ndarray, to_b: ndarray, n: int) -> None:
    (cross, own_a, own_b, shift_a, shift_b), here_a, here_b = terms, load_wide(a, n), load_wide(b, n)
    store_wide(to_a, n, load_wide(to_a, n) + (cross * here_b - own_a * here_a + shift_a))
    store_wide(to_b, n, load_wide(to_b, n) + (cross * here_a - own_b * here_b + shift_b))


@usual_kernel(
    f4[:, :, ::1], f4[:, :, ::1], f4[:, :, ::1], i8[:, :, ::1], f8, b1, UniTuple(f4[:, :, ::1], 2), i8, i8
)
def correlation_gradients(
    a: ndarray,
    b: ndarray,
    weight: ndarray,
    spans: ndarray,
    floor: float,
    signed: bool,
    out: Any,
    first: int,
    last: int,
) -> None:
    """`matching.correlation_gradients` in one pass. `out` holds the gradients in a and in b.

    Reading voxel (j, k) completes the window around (j − 1, k − 1), and with it all that the windows of
    this plane add to the voxels (j − 2, k − 2) of three planes.
    """
    (to_a, to_b), (nx, ny, nz) = out, a.shape
    plane, zero, least_sign = ny * nz, vector(_WIDE_RAMP) * 0, -1.0 if signed else 1.0
    rows = np.zeros((2, 10, nz + WIDE), float32)
    for i in range(first - 1, last + 1):
        for j in range(ny if i + 1 < last else 0):
            for block in range(spans[i + 1, j, 0], spans[i + 1, j, 1], 8):
                n = (i + 1) * plane + j * nz + min(block, spans[i + 1, j, 1] - 8)
                store8(to_a, n, zero)
                store8(to_b, n, zero)
        for j in range(2, ny if RIM <= i < nx - RIM else 0):
            start, stop = spans[i, j - 1, 0], spans[i, j - 1, 1]
            last_columns = last_terms = (zero, zero, zero, zero, zero)
            for k in range(start + 1, stop + 1, WIDE):
                n = i * plane + j * nz + k
                prefetch(a, n + plane + _AHEAD * nz)
                prefetch(b, n + plane + _AHEAD * nz)
                prefetch(weight, n + _AHEAD * nz)
                columns, counted = _column_sums(a, b, n, plane), load_wide(weight, n - nz - 1)
                sums = _window_sums(columns, last_columns, rows, 0, j, k)
                terms = _window_terms(
                    sums, counted * _before(stop - k + 1, vector(_WIDE_RAMP)), floor, least_sign
                )
                totals = _window_sums(terms, last_terms, rows, 5, j, k)
                last_columns, last_terms = columns, terms
                for side in range(-1, 2):
                    if first <= i + side < last:
                        _add_terms(totals, a, b, to_a, to_b, n + side * plane - 2 * nz - 2)


@inline
def _curved(value: float, curve: Any) -> Any:
    knee, span, slope = curve
    return min(value * (float32(1) / knee), float32(1)) + min(max(value - knee, float32(0)), span) * slope


@kernel
def difference(
    a: ndarray, b: ndarray, weight: ndarray, spans: ndarray, numbers: ndarray, out: Any, first: int, last: int
) -> None:
    """`matching.add_difference`. The rows of `numbers` are the two curves and the response."""
    curve_a, curve_b = (
        (numbers[0, 0], numbers[0, 1], numbers[0, 2]),
        (numbers[1, 0], numbers[1, 1], numbers[1, 2]),
    )
    least, most, strength, (to_a, to_b) = numbers[2, 0], numbers[2, 1], numbers[2, 2], out
    for i in range(first, last):
        for j in range(a.shape[1]):
            for k in range(uintp(spans[i, j, 0]), uintp(spans[i, j, 1])):
                gap = _curved(a[i, j, k], curve_a) - _curved(b[i, j, k], curve_b)
                pull = min(max(gap - min(max(gap, -least), least), -most), most) * weight[i, j, k] * strength
                to_a[i, j, k] += pull
                to_b[i, j, k] -= pull


@inline
def _shrunk(now: Any, before: Any, other: Any, other_before: Any) -> Any:
    """Two components in a block that starts at an even voxel, gathered on its four lattice points each."""
    behind = _evens(_back_one(before, now), _back_one(other_before, other))
    return _evens(now, other) + (behind + _odds(now, other)) * 0.5


@inline
def _pull(a: ndarray, b: ndarray, to_a: Any, to_b: Any, n: int, stride: int) -> Any:
    slope_a, slope_b = (
        load8(a, n + stride) - load8(a, n - stride),
        load8(b, n + stride) - load8(b, n - stride),
    )
    return to_b * slope_b - to_a * slope_a


@usual_kernel(
    f4[:, :, ::1], f4[:, :, ::1], f4[:, :, ::1], f4[:, :, ::1], i8[:, :, ::1], f4[:, :, :, ::1], i8, i8
)
def force(
    a: ndarray, b: ndarray, to_a: ndarray, to_b: ndarray, spans: ndarray, out: ndarray, first: int, last: int
) -> None:
    """Add to_b·∇b − to_a·∇a to the lattice `out`, by the adjoint of linear up-sampling."""
    (nx, ny, nz), (_, height, depth, _) = a.shape, out.shape
    length = 3 * depth + 12
    rows = np.zeros((2, height, length), float32)  # what has reached the lattice planes around plane i
    for i in range(max(2 * first - 1, 0), 2 * last):
        for j in range(ny if i < nx else 0):
            start, stop = spans[i, j, 0], spans[i, j, 1]
            share, x0 = 0.5 / ((1 + i % 2) * (1 + j % 2)), _ramp(0) * 0
            y0 = z0 = x0
            for k in range(start // 2 * 2, stop + (start < stop), 8):
                n = (i * ny + j) * nz + k
                for ahead in (a, b):
                    prefetch(ahead, n + (ny + _AHEAD) * nz)
                for ahead in (to_a, to_b):
                    prefetch(ahead, n + _AHEAD * nz)
                counted = (_before(stop, _ramp(k)) - _before(start, _ramp(k))) * share
                ga, gb = load8(to_a, n) * counted, load8(to_b, n) * counted
                x, y, z = (
                    _pull(a, b, ga, gb, n, ny * nz),
                    _pull(a, b, ga, gb, n, nz),
                    _pull(a, b, ga, gb, n, 1),
                )
                xy, zz = _shrunk(x, x0, y, y0), _shrunk(z, z0, z, z0)
                x0, y0, z0, eight, four = x, y, z, _first_eight(xy, zz), _last_four(xy, zz)
                for side in range(i // 2, (i + 1) // 2 + 1):
                    for row in range(j // 2, (j + 1) // 2 + 1):
                        m = (side % 2 * height + row) * length + k // 2 * 3
                        store8(rows, m, load8(rows, m) + eight)
                        store4(rows, m + 8, load4(rows, m + 8) + four)
        if i % 2:
            done, flat = rows[i // 2 % 2], out[i // 2].reshape(height, -1)
            for j in range(height if i // 2 >= first else 0):
                for m in range(uintp(3 * depth)):
                    flat[j, m] += done[j, m]
            done.fill(0)


@inline
def _neighbours(shape: Any, i: int, j: int) -> tuple[int, int, int, int]:
    """Flat offsets to the four rows around a row of a vector field; 0 where there is none."""
    row, plane = 3 * shape[2], 3 * shape[2] * shape[1]
    return -plane * (i > 0), plane * (i < shape[0] - 1), -row * (j > 0), row * (j < shape[1] - 1)


@inline
def _laplacian(field: ndarray, n: int, around: Any, length: int, out: ndarray, target: int) -> None:
    """Compute the Laplacian of the row of `length` values that starts at flat index n."""
    a, b, c, d = around
    wide = length >= 14  # so that the values between the ends fill a block
    for block in range(3, length - 3 if wide else 0, 8):
        k = min(block, length - 11)
        m = n + k
        sides = load8(field, m + a) + load8(field, m + b) + load8(field, m + c) + load8(field, m + d)
        store8(out, target + k, sides + load8(field, m - 3) + load8(field, m + 3) - load8(field, m) * 6)
    for k in range(0, length, length - 3 if wide else 3):
        m = n + k
        rows = load3(field, m + a) + load3(field, m + b) + load3(field, m + c) + load3(field, m + d)
        ends = load3(field, m - 3 * (k > 0)) + load3(field, m + 3 * (k < length - 3))
        store3(out, target + k, rows + ends - load3(field, m) * 6)


@usual_kernel(f4[:, :, :, ::1], UniTuple(f8, 3), f4[:, :, :, ::1], i8, i8)
def add_penalties(field: ndarray, weights: Any, out: ndarray, first: int, last: int) -> None:
    """Add the gradient of `matching.penalty` to `out`. `weights` is (diffusion, bending, volume)."""
    diffusion, bending, volume = float32(weights[0]), float32(weights[1]), float32(weights[2])
    nx, ny, nz, _ = field.shape
    low, high, length, flat = max(first - 1, 0), min(last + 1, nx), 3 * nz, field.ravel()
    curvature, bends = np.empty((high - low, ny, length), float32), np.empty(length, float32)
    # Each cell's divergence stands three times, at its vector. A plane, a row and a vector of 0 come first.
    row, plane = length + 3, (ny + 1) * (length + 3)
    divergence, masks = np.zeros((high - low + 1) * plane + 8, float32), np.zeros((2, length + 8), float32)
    for axis in range(2):
        masks[axis, axis::3] = 1
    for i in range(low, high):
        for j in range(ny):
            n, around = (i * ny + j) * length, _neighbours(field.shape, i, j)
            _laplacian(field, n, around, length, curvature, n - low * ny * length)
            cells = (i - low + 1) * plane + (j + 1) * row + 3
            for k in range(0, length - 3 if around[1] * around[3] else 0, 3):
                m = n + k
                ahead = flat[uintp(m + around[1])] + flat[uintp(m + around[3] + 1)] + flat[uintp(m + 5)]
                cell = ahead - (flat[uintp(m)] + flat[uintp(m + 1)] + flat[uintp(m + 2)])
                store4(divergence, cells + k, vector((cell, cell, cell, 0)))
    for i in range(first, last):
        for j in range(ny):
            n, m = (i * ny + j) * length, ((i - low) * ny + j) * length
            _laplacian(curvature, m, _neighbours(field.shape, i, j), length, bends, 0)
            cells = (i - low + 1) * plane + (j + 1) * row + 3
            for k in range(0, length - 7, 8):
                d, x, y = cells + k, load8(masks, k), load8(masks, length + 8 + k)
                behind = x * load8(divergence, d - plane) + y * load8(divergence, d - row)
                spread = behind + (1 - x - y) * load8(divergence, d - 3) - load8(divergence, d)
                total = load8(bends, k) * bending - load8(curvature, m + k) * diffusion + spread * volume
                store8(out, n + k, load8(out, n + k) + total)
            for k in range(length // 8 * 8, length):
                change = divergence[uintp(cells + k - (plane, row, 3)[k % 3])] - divergence[uintp(cells + k)]
                own = bends[uintp(k)] * bending - curvature.flat[uintp(m + k)] * diffusion
                out.flat[uintp(n + k)] += own + change * volume


@kernel
def adam(values: ndarray, gradient: ndarray, mean: ndarray, square: ndarray, rates: Any) -> None:
    """Take one Adam step on flat arrays. `rates` is (step size, both moments' update rates, floor)."""
    step, first, second, floor = float32(rates[0]), float32(rates[1]), float32(rates[2]), float32(rates[3])
    for n in range(len(values)):
        mean[n] += first * (gradient[n] - mean[n])
        square[n] += second * (gradient[n] * gradient[n] - square[n])
        values[n] -= step * mean[n] / (np.sqrt(square[n]) + floor)
