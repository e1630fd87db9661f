"""Transport of forces along a map. Fields are (X, Y, Z, 3), and every axis is at least two points long."""

from typing import Any

from numpy import float32, ndarray

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.sampling import corner, locate
from atlas.ops.cpu.simd import lane, load3, store3, vector


@inline
def _slope(field: ndarray, n: int, index: int, length: int, stride: int) -> Any:
    before, after = int(index > 0), int(index < length - 1)
    difference = load3(field, n + after * stride) - load3(field, n - before * stride)
    return difference * float32(1.5 - 0.5 * (before + after))


@inline
def _cross(a: Any, b: Any) -> Any:
    ax, ay, az, bx, by, bz = lane(a, 0), lane(a, 1), lane(a, 2), lane(b, 0), lane(b, 1), lane(b, 2)
    return vector((ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx, 0))


@kernel
def push(force: ndarray, displacement: ndarray, least: float, out: ndarray) -> None:
    nx, ny, nz, _ = force.shape
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                n = 3 * ((i * ny + j) * nz + k)
                f = load3(force, n)
                if lane(f, 0) == 0 and lane(f, 1) == 0 and lane(f, 2) == 0:
                    continue
                a = _slope(displacement, n, i, nx, 3 * ny * nz) + vector((1, 0, 0, 0))
                b = _slope(displacement, n, j, ny, 3 * nz) + vector((0, 1, 0, 0))
                c = _slope(displacement, n, k, nz, 3) + vector((0, 0, 1, 0))
                normal = _cross(b, c)
                volume = a * normal
                determinant = max(lane(volume, 0) + lane(volume, 1) + lane(volume, 2), float32(least))
                moved = (
                    normal * lane(f, 0) + _cross(c, a) * lane(f, 1) + _cross(a, b) * lane(f, 2)
                ) / determinant
                first, fx, fy, fz = locate(force.shape, vector((i, j, k, 0)) + load3(displacement, n))
                for index in range(8):
                    offset, wx, wy, wz = corner(index, force.shape, fx, fy, fz)
                    m = 3 * (first + offset)
                    store3(out, m, load3(out, m) + moved * (wx * wy * wz))
