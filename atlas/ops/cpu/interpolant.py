"""The cubic B-spline through a volume. Its coefficients have one more voxel on every side."""

from typing import Any

from numpy import float32, ndarray

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.sampling import corner, locate
from atlas.ops.cpu.simd import at_least, at_most, lane, load3, load4, store3, vector, whole


@inline
def _basis(t: float) -> tuple[Any, Any]:
    """The weights of four neighbouring coefficients in the value, and in the slope."""
    cubic, square = vector((-1 / 6, 0.5, -0.5, 1 / 6)), vector((0.5, -1.0, 0.5, 0.0))
    linear, constant = vector((-0.5, 0.0, 0.5, 0.0)), vector((1 / 6, 2 / 3, 1 / 6, 0.0))
    return ((cubic * t + square) * t + linear) * t + constant, (cubic * t * 3 + square * 2) * t + linear


@inline
def _total(four: Any) -> Any:
    return lane(four, 0) + lane(four, 1) + lane(four, 2) + lane(four, 3)


@inline
def _value_and_slope(coefficients: ndarray, position: Any) -> tuple[Any, Any]:
    """Return the spline's value and gradient at a position within the volume."""
    nx, ny, nz = coefficients.shape
    cell = at_most(whole(position), vector((nx - 4, ny - 4, nz - 4, 0)))
    first, t = (int(lane(cell, 0)) * ny + int(lane(cell, 1))) * nz + int(lane(cell, 2)), position - cell
    (wx, dx), (wy, dy), (wz, dz) = _basis(lane(t, 0)), _basis(lane(t, 1)), _basis(lane(t, 2))
    plain = along_x = along_y = vector((0, 0, 0, 0))
    for i in range(4):
        rows = rising = vector((0, 0, 0, 0))
        for j in range(4):
            row = load4(coefficients, first + (i * ny + j) * nz)
            rows += row * lane(wy, j)
            rising += row * lane(dy, j)
        plain += rows * lane(wx, i)
        along_x += rows * lane(dx, i)
        along_y += rising * lane(wx, i)
    return _total(plain * wz), vector((_total(along_x * wz), _total(along_y * wz), _total(plain * dz), 0))


@kernel
def add_mismatch_force(
    coefficients: ndarray, points: ndarray, image: ndarray, weight: ndarray, out: ndarray
) -> None:
    """`points` is (N, 3), and `image` and `weight` are (N,). No axis of the volume is one voxel long."""
    nx, ny, nz = coefficients.shape
    last = vector((nx - 3, ny - 3, nz - 3, 0))
    for n in range(len(points)):
        if weight[n] == 0:
            continue
        position = at_most(at_least(load3(points, 3 * n), 0), last)
        value, slope = _value_and_slope(coefficients, position)
        force = slope * (weight[n] * (value - image[n]))
        first, fx, fy, fz = locate(out.shape, position * float32(0.5))
        for index in range(8):
            offset, wx, wy, wz = corner(index, out.shape, fx, fy, fz)
            m = 3 * (first + offset)
            store3(out, m, load3(out, m) + force * (wx * wy * wz))
