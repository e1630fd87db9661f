"""Interpolation and maps. A volume has the shape (nx, ny, nz), and a matrix is given by its first 3 rows."""

import triton.language as tl
from triton.language import tensor

from atlas.ops.gpu.indexing import cell, inline, items, kernel, load3, store3, voxel


@inline
def _linear(volume: tensor, shape: tl.tuple, channels: tensor, x: tensor, y: tensor, z: tensor) -> tensor:
    i, j, k = cell(x, shape[0]), cell(y, shape[1]), cell(z, shape[2])
    total = 0.0
    for a in tl.static_range(2):
        for b in tl.static_range(2):
            row = (i[a] * shape[1] + j[b]) * shape[2]
            low, high = tl.load(volume + (row + k[0]) * channels), tl.load(volume + (row + k[1]) * channels)
            total += (low + (high - low) * k[2]) * (i[2] if a else 1 - i[2]) * (j[2] if b else 1 - j[2])
    return total


@inline
def _vectors(field: tensor, shape: tl.tuple, x: tensor, y: tensor, z: tensor) -> tl.tuple:
    return (
        _linear(field, shape, 3, x, y, z),
        _linear(field + 1, shape, 3, x, y, z),
        _linear(field + 2, shape, 3, x, y, z),
    )


@inline
def _catmull_rom(x: tensor, length: tensor) -> tl.tuple:
    """The four voxels around a position, and their weights."""
    low, high, t = cell(x, length)
    s = 1 - t
    weights = -t * s * s * 0.5, 1 + t * t * (1.5 * t - 2.5), 1 + s * s * (1.5 * s - 2.5), -s * t * t * 0.5
    return (tl.maximum(low - 1, 0), low, high, tl.minimum(high + 1, length - 1)), weights


@inline
def _cubic(volume: tensor, shape: tl.tuple, channels: tensor, x: tensor, y: tensor, z: tensor) -> tensor:
    i, wx = _catmull_rom(x, shape[0])
    j, wy = _catmull_rom(y, shape[1])
    k, wz = _catmull_rom(z, shape[2])
    total = 0.0
    for a in tl.static_range(4):
        for b in tl.static_range(4):
            row, line = (i[a] * shape[1] + j[b]) * shape[2], 0.0
            for c in tl.static_range(4):
                line += tl.load(volume + (row + k[c]) * channels) * wz[c]
            total += line * wx[a] * wy[b]
    return total


@inline
def _mapped(m: tl.tuple, x: tensor, y: tensor, z: tensor) -> tl.tuple:
    return (
        m[3] + m[0] * x + m[1] * y + m[2] * z,
        m[7] + m[4] * x + m[5] * y + m[6] * z,
        m[11] + m[8] * x + m[9] * y + m[10] * z,
    )


@inline
def _in_box(box: tl.tuple, x: tensor, y: tensor, z: tensor) -> tensor:
    return (x >= box[0]) & (y >= box[1]) & (z >= box[2]) & (x < box[3]) & (y < box[4]) & (z < box[5])


@inline
def _bounded(values: tensor, shape: tl.tuple, continued: tensor, x: tensor, y: tensor, z: tensor) -> tensor:
    if continued == 0:
        box = -0.5, -0.5, -0.5, shape[0] - 0.5, shape[1] - 0.5, shape[2] - 0.5
        values *= _in_box(box, x, y, z).to(tl.float32)
    return values


@kernel
def linear(
    count: tensor,
    out: tensor,
    points: tensor,
    volume: tensor,
    nx: tensor,
    ny: tensor,
    nz: tensor,
    channels: tensor,
    continued: tensor,
) -> None:
    """An item is one channel at one point. Unless the volume is `continued`, it is 0 outside."""
    n, live = items(count)
    x, y, z = load3(points, n // channels)
    values = _linear(volume + n % channels, (nx, ny, nz), channels, x, y, z)
    tl.store(out + n, _bounded(values, (nx, ny, nz), continued, x, y, z), live)


@kernel
def cubic(
    count: tensor,
    out: tensor,
    points: tensor,
    volume: tensor,
    nx: tensor,
    ny: tensor,
    nz: tensor,
    channels: tensor,
    continued: tensor,
) -> None:
    """Like `linear`. As one kernel, both would hold the many registers that this one needs."""
    n, live = items(count)
    x, y, z = load3(points, n // channels)
    values = _cubic(volume + n % channels, (nx, ny, nz), channels, x, y, z)
    tl.store(out + n, _bounded(values, (nx, ny, nz), continued, x, y, z), live)


@kernel
def inside(count: tensor, out: tensor, points: tensor, box: tl.tuple) -> None:
    n, live = items(count)
    x, y, z = load3(points, n)
    tl.store(out + n, _in_box(box, x, y, z).to(tl.float32), live)


@kernel
def transform_points(count: tensor, out: tensor, points: tensor, matrix: tl.tuple) -> None:
    n, live = items(count)
    x, y, z = load3(points, n)
    x, y, z = _mapped(matrix, x, y, z)
    store3(out, n, live, x, y, z)


@kernel
def affine_positions(count: tensor, out: tensor, height: tensor, depth: tensor, matrix: tl.tuple) -> None:
    n, live = items(count)
    i, j, k = voxel(n, height, depth)
    x, y, z = _mapped(matrix, i, j, k)
    store3(out, n, live, x, y, z)


@kernel
def positions(
    count: tensor,
    out: tensor,
    height: tensor,
    depth: tensor,
    matrix: tl.tuple,
    to_field: tl.tuple,
    field: tensor,
    nx: tensor,
    ny: tensor,
    nz: tensor,
) -> None:
    n, live = items(count)
    i, j, k = voxel(n, height, depth)
    x, y, z = _mapped(to_field, i, j, k)
    u, v, w = _vectors(field, (nx, ny, nz), x, y, z)
    x, y, z = _mapped(matrix, i, j, k)
    store3(out, n, live, x + u, y + v, z + w)


@kernel
def carry(
    count: tensor,
    out: tensor,
    inner: tensor,
    height: tensor,
    depth: tensor,
    factors: tl.tuple,
    outer: tensor,
    nx: tensor,
    ny: tensor,
    nz: tensor,
) -> None:
    """a·inner + b·outer(i + c·inner), which is a composition or the first step of a flow."""
    n, live = items(count)
    a, b, c = factors
    i, j, k = voxel(n, height, depth)
    x, y, z = load3(inner, n)
    u, v, w = _vectors(outer, (nx, ny, nz), i + c * x, j + c * y, k + c * z)
    store3(out, n, live, a * x + b * u, a * y + b * v, a * z + b * w)


@kernel
def warp(
    count: tensor,
    out: tensor,
    image: tensor,
    nx: tensor,
    ny: tensor,
    nz: tensor,
    displacement: tensor,
    width: tensor,
    height: tensor,
    depth: tensor,
) -> None:
    """The image through a displacement on its lattice. The positions are never stored."""
    n, live = items(count)
    i, j, k = voxel(n, ny, nz)
    u, v, w = _vectors(displacement, (width, height, depth), i * 0.5, j * 0.5, k * 0.5)
    tl.store(out + n, _linear(image, (nx, ny, nz), 1, i + 2 * u, j + 2 * v, k + 2 * w), live)
