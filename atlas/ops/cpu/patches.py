"""Linear interpolation of a patch, only in the blocks of points that come near it."""

from typing import Any

import numpy as np
from numpy import float32, ndarray

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.sampling import locate
from atlas.ops.cpu.simd import at_least, at_most, lane, lerp, load3, load4, store4, vector

_SIDE = 4  # points


@kernel
def extents(points: ndarray) -> ndarray:
    """The lowest and the highest position (X', Y', Z', 2, 4) in each block of points."""
    nx, ny, nz, _ = points.shape
    out = np.empty((-(-nx // _SIDE), -(-ny // _SIDE), -(-nz // _SIDE), 2, 4), float32)
    out[..., 0, :], out[..., 1, :] = 1e30, -1e30
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                n = 8 * ((i // _SIDE * out.shape[1] + j // _SIDE) * out.shape[2] + k // _SIDE)
                position = load3(points, 3 * ((i * ny + j) * nz + k))
                store4(out, n, at_most(position, load4(out, n)))
                store4(out, n + 4, at_least(position, load4(out, n + 4)))
    return out


@inline
def _is_positive(lanes: Any) -> bool:
    return (lane(lanes, 0) > 0) & (lane(lanes, 1) > 0) & (lane(lanes, 2) > 0)


@inline
def _linear(volume: ndarray, position: Any) -> float:
    """`volume` has a plane to spare, so that no load leaves it."""
    (n, fx, fy, fz), row, plane = (
        locate(volume.shape, position),
        volume.shape[2],
        volume.shape[1] * volume.shape[2],
    )
    near = lerp(load4(volume, n), load4(volume, n + row), fy)
    line = lerp(near, lerp(load4(volume, n + plane), load4(volume, n + plane + row), fy), fx)
    return lerp(lane(line, 0), lane(line, 1), fz)


@kernel
def sample(values: ndarray, corner: ndarray, points: ndarray, blocks: ndarray) -> tuple[ndarray, ndarray]:
    """`PatchSampler.sample`. `corner` is the voxel before the patch's first, and `blocks` are `extents`."""
    (a, b, c), (nx, ny, nz, _), (_, height, depth, _, _) = values.shape, points.shape, blocks.shape
    low = load3(corner, 0)
    high = low + vector((a + 1, b + 1, c + 1, 0))
    near, count = np.empty((blocks.size // 8, 3), np.int64), 0
    first, stop = np.array([nx, ny, nz]), np.zeros(3, np.int64)
    for n in range(blocks.size // 8):
        if _is_positive(at_most(load4(blocks, 8 * n + 4) - low, high - load4(blocks, 8 * n))):
            for axis, block in enumerate((n // (height * depth), n // depth % height, n % depth)):
                near[count, axis] = _SIDE * block
                first[axis] = min(first[axis], _SIDE * block)
                stop[axis] = max(stop[axis], min(_SIDE * (block + 1), points.shape[axis]))
            count += 1
    if not count:
        return stop, np.zeros((0, 0, 0), float32)
    padded = np.zeros((a + 3, b + 2, c + 2), float32)
    for i in range(a):
        for j in range(b):
            for k in range(c):
                padded[i + 1, j + 1, k + 1] = values[i, j, k]
    out = np.zeros((stop[0] - first[0], stop[1] - first[1], stop[2] - first[2]), float32)
    for n in range(count):
        for i in range(near[n, 0], min(near[n, 0] + _SIDE, nx)):
            for j in range(near[n, 1], min(near[n, 1] + _SIDE, ny)):
                for k in range(near[n, 2], min(near[n, 2] + _SIDE, nz)):
                    position = load3(points, 3 * ((i * ny + j) * nz + k)) - low
                    out[i - first[0], j - first[1], k - first[2]] = _linear(
                        padded, at_most(position, high - low)
                    )
    return first, out
