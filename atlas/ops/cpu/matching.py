"""One iteration of symmetric registration, eight voxels at a time.

Volumes are (X, Y, Z) with Z ≥ 10. `spans` (X, Y, 2) gives the part of each row to work on: at least
eight voxels or none, and clear of the volume's faces. The last block of a row overlaps the one before.
The lattice holds every second voxel. A kernel computes the planes `first` to `last` (excluded) of its result.
"""

from typing import Any

import numpy as np
from numpy import float32, ndarray, uintp

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.sampling import interpolate_row, note_cells, row_of_cells
from atlas.ops.cpu.simd import at_least, at_most, load3, load8, store3, store8, vector


@inline
def _upsample_plane(plane: ndarray, out: ndarray) -> None:
    """Upsample a lattice plane (Y, Z, 3) along z, into rows (Y, 3, Z') of one component each."""
    for j in range(plane.shape[0]):
        for c in range(3):
            for k in range(uintp(plane.shape[1] - 1)):
                out[j, c, 2 * k] = plane[j, k, c]
                out[j, c, 2 * k + 1] = float32(0.5) * (plane[j, k, c] + plane[j, k + 1, c])
            out[j, c, 2 * plane.shape[1] - 2] = plane[j, plane.shape[1] - 1, c]


@inline
def _between(rows: ndarray, a: int, b: int, c: int, d: int, k: int) -> Any:
    """The mean of four lattice rows, in image voxels."""
    return (load8(rows, a + k) + load8(rows, b + k) + load8(rows, c + k) + load8(rows, d + k)) * 0.5


@kernel
def warp(volume: ndarray, displacement: ndarray, spans: ndarray, out: ndarray, first: int, last: int) -> None:
    _, ny, nz = out.shape
    height, length = displacement.shape[1], 2 * displacement.shape[2]
    rows = np.empty((2, height, 3, length), float32)  # the two lattice planes around plane i
    ramp, cells = vector((0, 1, 2, 3, 4, 5, 6, 7)), row_of_cells(nz)
    _upsample_plane(displacement[first // 2], rows[first // 2 % 2])
    for i in range(first, last):
        near, far = i // 2 % 2, (i + 1) // 2 % 2
        if i % 2:
            _upsample_plane(displacement[(i + 1) // 2], rows[far])
        for j in range(ny):
            a, b = (near * height + j // 2) * 3 * length, (near * height + (j + 1) // 2) * 3 * length
            c, d = (far * height + j // 2) * 3 * length, (far * height + (j + 1) // 2) * 3 * length
            start, stop = spans[i, j, 0], spans[i, j, 1]
            for block in range(start, stop, 8):
                k = min(block, stop - 8)
                x = _between(rows, a, b, c, d, k) + i
                y = _between(rows, a, b, c, d, k + length) + j
                z = _between(rows, a, b, c, d, k + 2 * length) + ramp + k
                note_cells(volume.shape, x, y, z, cells, k)
            interpolate_row(volume, cells, start, stop, out, (i * ny + j) * nz)


@inline
def _three(values: ndarray, n: int, stride: int) -> Any:
    return load8(values, n - stride) + load8(values, n) + load8(values, n + stride)


@inline
def _column_sums(a: ndarray, b: ndarray, i: int, spans: ndarray, sums: ndarray) -> None:
    """Σa, Σb, Σaa, Σbb and Σab over three planes, for every row of plane i."""
    _, ny, nz = a.shape
    plane = ny * nz
    for j in range(ny):
        start, stop = spans[i, j, 0], spans[i, j, 1]
        for block in range(start, stop, 8):
            m = j * nz + min(block, stop - 8)
            n = i * plane + m
            a0, a1, a2 = load8(a, n - plane), load8(a, n), load8(a, n + plane)
            b0, b1, b2 = load8(b, n - plane), load8(b, n), load8(b, n + plane)
            store8(sums, m, a0 + a1 + a2)
            store8(sums, m + plane, b0 + b1 + b2)
            store8(sums, m + 2 * plane, a0 * a0 + a1 * a1 + a2 * a2)
            store8(sums, m + 3 * plane, b0 * b0 + b1 * b1 + b2 * b2)
            store8(sums, m + 4 * plane, a0 * b0 + a1 * b1 + a2 * b2)


@inline
def _nine(values: ndarray, n: int, row: int) -> Any:
    return _three(values, n - row, 1) + _three(values, n, 1) + _three(values, n + row, 1)


@inline
def _window_terms(
    sums: ndarray, weight: ndarray, i: int, spans: ndarray, floor: float, least_sign: float, terms: ndarray
) -> None:
    """Compute what each window of plane i adds to the gradients of its voxels."""
    _, ny, nz = weight.shape
    plane = ny * nz
    for j in range(ny):
        start, stop = spans[i, j, 0], spans[i, j, 1]
        for block in range(start, stop, 8):
            m = j * nz + min(block, stop - 8)
            mean_a, mean_b = _nine(sums, m, nz) * (1 / 27), _nine(sums, m + plane, nz) * (1 / 27)
            var_a = _nine(sums, m + 2 * plane, nz) * (1 / 27) - mean_a * mean_a + floor
            var_b = _nine(sums, m + 3 * plane, nz) * (1 / 27) - mean_b * mean_b + floor
            covariance = _nine(sums, m + 4 * plane, nz) * (1 / 27) - mean_a * mean_b
            inverse = 1 / (var_a * var_b)
            sign = at_least(at_most(covariance * 1e30, 1), least_sign)
            cross = load8(weight, i * plane + m) * sign * covariance * inverse * (-2 / 27)
            own_a, own_b = cross * covariance * inverse * var_b, cross * covariance * inverse * var_a
            store8(terms, m, cross)
            store8(terms, m + plane, own_a)
            store8(terms, m + 2 * plane, own_b)
            store8(terms, m + 3 * plane, own_a * mean_a - cross * mean_b)
            store8(terms, m + 4 * plane, own_b * mean_b - cross * mean_a)


@kernel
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
    """`matching.correlation_gradients`, plane by plane. `out` holds the gradients in a and in b."""
    to_a, to_b = out
    nx, ny, nz = a.shape
    plane = ny * nz
    sums, terms = np.zeros((5, ny, nz), float32), np.zeros((5, ny, nz), float32)
    spread = np.zeros((3, 5, ny, nz), float32)  # the terms of the last three planes, summed within each
    for i in range(max(first - 1, 1), min(last + 1, nx)):
        _column_sums(a, b, i, spans, sums)
        terms.fill(0)
        _window_terms(sums, weight, i, spans, floor, -1.0 if signed else 1.0, terms)
        spread[i % 3].fill(0)
        for j in range(ny):
            start, stop = spans[i, j, 0], spans[i, j, 1]
            for block in range(start, stop, 8):
                m = j * nz + min(block, stop - 8)
                for q in range(5):
                    store8(spread, (i % 3 * 5 + q) * plane + m, _nine(terms, q * plane + m, nz))
        for j in range(ny if i > first else 0):
            start, stop = spans[i - 1, j, 0], spans[i - 1, j, 1]
            for block in range(start, stop, 8):
                m = 5 * plane + j * nz + min(block, stop - 8)
                n = (i - 6) * plane + m
                va, vb, cross = load8(a, n), load8(b, n), _three(spread, m, 5 * plane)
                own_a, own_b = _three(spread, m + plane, 5 * plane), _three(spread, m + 2 * plane, 5 * plane)
                store8(to_a, n, cross * vb - own_a * va + _three(spread, m + 3 * plane, 5 * plane))
                store8(to_b, n, cross * va - own_b * vb + _three(spread, m + 4 * plane, 5 * plane))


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
def _downsample_plane(rows: ndarray, out: ndarray) -> None:
    """Add image rows (Y', 3, Z'), bordered by zeros, to the lattice plane `out`."""
    length = rows.shape[2]
    blend = np.float32(0.5)
    for j in range(out.shape[0]):
        for c in range(3):
            n = ((2 * j + 1) * 3 + c) * length
            for k in range(0, length, 8):
                sides = load8(rows, n + k - 3 * length) + load8(rows, n + k + 3 * length)
                store8(rows, n + k, load8(rows, n + k) + sides * blend)
            row = rows[2 * j + 1, c]
            for k in range(uintp(out.shape[1])):
                out[j, k, c] += row[2 * k + 1] + blend * (row[2 * k] + row[2 * k + 2])


@kernel
def force(
    a: ndarray, b: ndarray, to_a: ndarray, to_b: ndarray, spans: ndarray, out: ndarray, first: int, last: int
) -> None:
    """Add to_b·∇b − to_a·∇a to the lattice `out`, by the adjoint of linear up-sampling."""
    nx, ny, nz = a.shape
    length = (nz + 10) // 8 * 8
    rows = np.zeros((2, ny + 3, 3, length), float32)  # what has reached the lattice planes around plane i
    line = np.zeros((3, length), float32)
    for i in range(max(2 * first - 1, 0), 2 * last):
        near, far = i // 2 % 2, (i + 1) // 2 % 2
        for j in range(ny if i < nx else 0):
            start, stop = spans[i, j, 0], spans[i, j, 1]
            if start == stop:
                continue
            line.fill(0)
            for block in range(start, stop, 8):
                k = min(block, stop - 8)
                n = (i * ny + j) * nz + k
                ga, gb = load8(to_a, n) * 0.25, load8(to_b, n) * 0.25
                for c, stride in enumerate((ny * nz, nz, 1)):
                    slope_a, slope_b = (
                        load8(a, n + stride) - load8(a, n - stride),
                        load8(b, n + stride) - load8(b, n - stride),
                    )
                    store8(line, c * length + k + 1, gb * slope_b - ga * slope_a)
            for side in (near, far):
                n = (side * (ny + 3) + j + 1) * 3 * length
                for k in range(0, 3 * length, 8):
                    store8(rows, n + k, load8(rows, n + k) + load8(line, k))
        if i % 2:
            if i // 2 >= first:
                _downsample_plane(rows[near], out[i // 2])
            rows[near].fill(0)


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


@kernel
def add_penalties(field: ndarray, weights: Any, out: ndarray, first: int, last: int) -> None:
    """Add the gradient of `matching.penalty` to `out`. `weights` is (diffusion, bending, volume)."""
    diffusion, bending, volume = weights
    nx, ny, nz, _ = field.shape
    low, high, length, flat = max(first - 1, 0), min(last + 1, nx), 3 * nz, field.ravel()
    curvature, bends = np.empty((high - low, ny, length), float32), np.empty(length, float32)
    divergence = np.zeros((high - low + 1, ny + 1, nz + 1), float32)
    for i in range(low, high):
        for j in range(ny):
            n, around = (i * ny + j) * length, _neighbours(field.shape, i, j)
            _laplacian(field, n, around, length, curvature, n - low * ny * length)
            cells = divergence[i - low + 1, j + 1]
            for k in range(nz - 1 if around[1] * around[3] else 0):
                m = n + 3 * k
                ahead = flat[uintp(m + around[1])] + flat[uintp(m + around[3] + 1)] + flat[uintp(m + 5)]
                cells[uintp(k + 1)] = ahead - (flat[uintp(m)] + flat[uintp(m + 1)] + flat[uintp(m + 2)])
    for i in range(first, last):
        for j in range(ny):
            n, m = (i * ny + j) * length, ((i - low) * ny + j) * length
            _laplacian(curvature, m, _neighbours(field.shape, i, j), length, bends, 0)
            here, south = divergence[i - low + 1, j + 1], divergence[i - low + 1, j]
            west = divergence[i - low, j + 1]
            for k in range(nz):
                behind = vector((west[uintp(k + 1)], south[uintp(k + 1)], here[uintp(k)], 0))
                total = load3(bends, 3 * k) * bending - load3(curvature, m + 3 * k) * diffusion
                store3(out, n + 3 * k, load3(out, n + 3 * k) + total + (behind - here[uintp(k + 1)]) * volume)


@kernel
def adam(values: ndarray, gradient: ndarray, mean: ndarray, square: ndarray, rates: Any) -> None:
    """Take one Adam step on flat arrays. `rates` is (step size, both moments' update rates, floor)."""
    step, first, second, floor = float32(rates[0]), float32(rates[1]), float32(rates[2]), float32(rates[3])
    for n in range(len(values)):
        mean[n] += first * (gradient[n] - mean[n])
        square[n] += second * (gradient[n] * gradient[n] - square[n])
        values[n] -= step * mean[n] / (np.sqrt(square[n]) + floor)
