"""One iteration of symmetric registration. Sums are gathered by the voxel or lattice point that gets them."""

import triton.language as tl
from triton.language import tensor

from atlas.ops.gpu.indexing import add_to, inline, items, kernel, load3, store3, voxel, within


@inline
def _neighbour(place: tensor, i: tensor, j: tensor, k: tensor, shape: tl.tuple) -> tl.tuple:
    """The offset of one of the 27 voxels in the window around (i, j, k), and whether it exists."""
    i, j, k = i + (place // 9 - 1), j + (place // 3 % 3 - 1), k + (place % 3 - 1)
    return (i * shape[1] + j) * shape[2] + k, within(i, j, k, shape[0], shape[1], shape[2])


@kernel
def window_terms(
    count: tensor,
    terms: tensor,
    a: tensor,
    b: tensor,
    weight: tensor,
    nx: tensor,
    ny: tensor,
    nz: tensor,
    numbers: tl.tuple,
) -> None:
    """The five coefficients (5, X, Y, Z) of what a window adds to the gradients of its voxels.

    The moments are taken about the centre's values, so that a variance loses few digits.
    """
    n, live = items(count)
    floor, signed = numbers
    i, j, k = voxel(n, ny, nz)
    centre_a, centre_b, counted = tl.load(a + n), tl.load(b + n), tl.load(weight + n)
    size, sum_a, sum_b, aa, bb, ab = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for place in tl.static_range(27):
        m, exists = _neighbour(place, i, j, k, (nx, ny, nz))
        needed = exists & (counted != 0)
        x, y = tl.load(a + m, needed, centre_a) - centre_a, tl.load(b + m, needed, centre_b) - centre_b
        size, sum_a, sum_b = size + exists.to(tl.float32), sum_a + x, sum_b + y
        aa, bb, ab = aa + x * x, bb + y * y, ab + x * y
    mean_a, mean_b = sum_a / size, sum_b / size
    var_a, var_b = aa / size - mean_a * mean_a + floor, bb / size - mean_b * mean_b + floor
    covariance = ab / size - mean_a * mean_b
    cross = -2 * counted * tl.where(signed != 0, tl.abs(covariance), covariance) / (var_a * var_b * size)
    own_a, own_b = cross * covariance / var_a, cross * covariance / var_b
    mean_a, mean_b = mean_a + centre_a, mean_b + centre_b
    found = cross, own_a, own_b, own_a * mean_a - cross * mean_b, own_b * mean_b - cross * mean_a
    for term in tl.static_range(5):
        tl.store(terms + term * count + n, found[term], live)


@kernel
def correlation_gradients(
    count: tensor,
    to_a: tensor,
    to_b: tensor,
    a: tensor,
    b: tensor,
    terms: tensor,
    nx: tensor,
    ny: tensor,
    nz: tensor,
) -> None:
    """Sum the `window_terms` of the windows that hold each voxel."""
    n, live = items(count)
    i, j, k = voxel(n, ny, nz)
    cross, own_a, own_b, shift_a, shift_b = 0.0, 0.0, 0.0, 0.0, 0.0
    for place in tl.static_range(27):
        m, exists = _neighbour(place, i, j, k, (nx, ny, nz))
        cross += tl.load(terms + m, exists, 0.0)
        own_a += tl.load(terms + count + m, exists, 0.0)
        own_b += tl.load(terms + 2 * count + m, exists, 0.0)
        shift_a += tl.load(terms + 3 * count + m, exists, 0.0)
        shift_b += tl.load(terms + 4 * count + m, exists, 0.0)
    x, y = tl.load(a + n), tl.load(b + n)
    tl.store(to_a + n, cross * y - own_a * x + shift_a, live)
    tl.store(to_b + n, cross * x - own_b * y + shift_b, live)


@inline
def _clamped(x: tensor, low: tensor, high: tensor) -> tensor:
    return tl.minimum(tl.maximum(x, low), high)


@inline
def _curved(x: tensor, knee: tensor, span: tensor, slope: tensor) -> tensor:
    return tl.minimum(x / knee, 1.0) + _clamped(x - knee, 0.0, span) * slope


@kernel
def add_difference(
    count: tensor, to_a: tensor, to_b: tensor, a: tensor, b: tensor, weight: tensor, numbers: tl.tuple
) -> None:
    n, live = items(count)
    knee_a, span_a, slope_a, knee_b, span_b, slope_b, least, most, strength = numbers
    gap = _curved(tl.load(a + n), knee_a, span_a, slope_a) - _curved(tl.load(b + n), knee_b, span_b, slope_b)
    pull = _clamped(gap - _clamped(gap, -least, least), -most, most) * tl.load(weight + n) * strength
    add_to(to_a + n, pull, live)
    add_to(to_b + n, -pull, live)


@inline
def _pull(sides: tl.tuple, needed: tensor, index: tensor, length: tensor, stride: tensor) -> tensor:
    """to_b·∂b − to_a·∂a along one axis, by central differences that are one-sided at the ends."""
    a, b, to_a, to_b = sides
    ahead, behind = tl.where(index < length - 1, stride, 0), tl.where(index > 0, stride, 0)
    slope_a = tl.load(a + ahead, needed, 0.0) - tl.load(a - behind, needed, 0.0)
    slope_b = tl.load(b + ahead, needed, 0.0) - tl.load(b - behind, needed, 0.0)
    return (to_b * slope_b - to_a * slope_a) * tl.where(ahead == behind, 0.5, 1.0)


@kernel
def add_force(
    count: tensor,
    out: tensor,
    a: tensor,
    b: tensor,
    to_a: tensor,
    to_b: tensor,
    nx: tensor,
    ny: tensor,
    nz: tensor,
) -> None:
    """An item is a lattice point, which gathers from the 27 voxels that are interpolated from it."""
    n, live = items(count)
    p, q, r = voxel(n, ny // 2 + 1, nz // 2 + 1)
    x, y, z = load3(out, n)
    for row in range(9):
        for column in tl.static_range(3):
            i, j, k = 2 * p + (row // 3 - 1), 2 * q + (row % 3 - 1), 2 * r + (column - 1)
            m, exists = (i * ny + j) * nz + k, within(i, j, k, nx, ny, nz)
            share = (1 - 0.5 * (i & 1)) * (1 - 0.5 * (j & 1)) * (1 - 0.5 * (k & 1))
            of_a, of_b = tl.load(to_a + m, exists, 0.0) * share, tl.load(to_b + m, exists, 0.0) * share
            sides, needed = (a + m, b + m, of_a, of_b), (of_a != 0) | (of_b != 0)
            x += _pull(sides, needed, i, nx, ny * nz)
            y += _pull(sides, needed, j, ny, nz)
            z += _pull(sides, needed, k, nz, 1)
    store3(out, n, live, x, y, z)


@inline
def _step(at: tl.tuple, shape: tl.tuple, axis: tensor, by: tensor) -> tl.tuple:
    """The lattice point `by` steps along an axis, or the nearest one that exists."""
    return (
        _clamped(at[0] + tl.where(axis == 0, by, 0), 0, shape[0] - 1),
        _clamped(at[1] + tl.where(axis == 1, by, 0), 0, shape[1] - 1),
        _clamped(at[2] + tl.where(axis == 2, by, 0), 0, shape[2] - 1),
    )


@inline
def _value(component: tensor, at: tl.tuple, shape: tl.tuple) -> tensor:
    return tl.load(component + 3 * ((at[0] * shape[1] + at[1]) * shape[2] + at[2]))


@inline
def _laplacian(component: tensor, at: tl.tuple, shape: tl.tuple) -> tensor:
    i, j, k = at
    ny, nz = shape[1], shape[2]
    here = component + 3 * ((i * ny + j) * nz + k)
    centre, total, strides = tl.load(here), 0.0, (3 * ny * nz, 3 * nz, 3)
    for axis in tl.static_range(3):
        total += tl.load(here - strides[axis], at[axis] > 0, centre) - centre
        total += tl.load(here + strides[axis], at[axis] < shape[axis] - 1, centre) - centre
    return total


@inline
def _divergence(field: tensor, at: tl.tuple, shape: tl.tuple) -> tensor:
    """That of the cell that starts at a lattice point, or 0 if none does."""
    total, is_cell = 0.0, at[0] >= 0
    for axis in tl.static_range(3):
        total += _value(field + axis, _step(at, shape, axis, 1), shape) - _value(field + axis, at, shape)
        is_cell &= at[axis] < tl.maximum(shape[axis] - 1, 1)
    return tl.where(is_cell, total, 0.0)


@kernel
def add_penalty_gradient(
    count: tensor, out: tensor, field: tensor, nx: tensor, ny: tensor, nz: tensor, weights: tl.tuple
) -> None:
    """An item is one component of one vector."""
    n, live = items(count)
    diffusion, bending, volume = weights
    at, axis, shape = voxel(n // 3, ny, nz), n % 3, (nx, ny, nz)
    curvature, bends = _laplacian(field + axis, at, shape), 0.0
    for side in tl.static_range(6):
        bends += _laplacian(field + axis, _step(at, shape, side // 2, side % 2 * 2 - 1), shape) - curvature
    before, after = _step(at, shape, axis, -1), _step(at, shape, axis, 1)
    has_before = before[0] + before[1] + before[2] < at[0] + at[1] + at[2]
    has_after = after[0] + after[1] + after[2] > at[0] + at[1] + at[2]
    spread = tl.where(has_before, _divergence(field, before, shape), 0.0)
    spread -= tl.where(has_after, _divergence(field, at, shape), 0.0)
    add_to(out + n, bending * bends - diffusion * curvature + volume * spread, live)


@kernel
def adam(
    count: tensor, values: tensor, mean: tensor, square: tensor, gradient: tensor, rates: tl.tuple
) -> None:
    n, live = items(count)
    size, first, second, floor = rates
    g, m, s = tl.load(gradient + n), tl.load(mean + n), tl.load(square + n)
    m, s = m + first * (g - m), s + second * (g * g - s)
    tl.store(mean + n, m, live)
    tl.store(square + n, s, live)
    add_to(values + n, -size * m / (tl.sqrt(s) + floor), live)
