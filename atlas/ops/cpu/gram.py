"""The Gram matrix of affine registration, from blocks of points that stay in the cache."""

from typing import Any

import numpy as np
from numpy import float32, ndarray

from atlas.ops.cpu.compiling import inline, usual_kernel
from atlas.ops.cpu.sampling import across, column, locate
from atlas.ops.cpu.signatures import UniTuple, f4, f8, i8
from atlas.ops.cpu.simd import lane, lerp, load4, load16, store4

LEAST = -10.0  # no normalised intensity is lower
_BLOCK = 256


@inline
def _add_products(rows: ndarray, count: int, out: ndarray) -> None:
    """Add r·rᵀ for the first `count` rows, four rows of the result at a time."""
    for a in range(0, 20, 4):
        for first in range(0 if a == 0 else 4, 5, 4):  # columns 0 to 3 of the other rows follow by symmetry
            p = q = r = s = load16(rows, 0) * 0
            for m in range(count):
                row = load16(rows, 20 * m + first)
                p, q, r, s = (
                    p + row * rows[m, a],
                    q + row * rows[m, a + 1],
                    r + row * rows[m, a + 2],
                    s + row * rows[m, a + 3],
                )
            for n in range(16 if first else 4):
                for b, total in enumerate((p, q, r, s)):
                    out[a + b, first + n] += lane(total, n)


@usual_kernel(f4[:, :, :, ::1], UniTuple(i8, 3), f8[:, :, ::1], f4[:, ::1], f4[:, ::1], f8, f8[:, :, ::1])
def alignment_gram(
    volume: ndarray,
    shape: Any,
    matrices: ndarray,
    points: ndarray,
    basis: ndarray,
    faint: float,
    out: ndarray,
) -> None:
    rows = np.zeros((_BLOCK, 20), float32)
    out.fill(0)
    for s, matrix in enumerate(matrices):
        x, y, z, shift = column(matrix, 0), column(matrix, 1), column(matrix, 2), column(matrix, 3)
        for start in range(0, len(points), _BLOCK):
            m = 0
            for n in range(start, min(start + _BLOCK, len(points))):
                position = x * points[n, 0] + y * points[n, 1] + z * points[n, 2] + shift
                first, fx, fy, fz = locate(volume.shape, position)
                values = lerp(across(volume, 4 * first, fx, fy), across(volume, 4 * first + 4, fx, fy), fz)
                inside = True
                for axis in range(3):
                    inside &= -0.5 <= lane(position, axis) < shape[axis] - 0.5
                if (inside or lane(values, 0) < faint) and lane(values, 0) > LEAST:
                    store4(rows, 20 * m, load4(basis, 7 * n))
                    store4(rows, 20 * m + 3, load4(basis, 7 * n + 3))
                    rows[m, 7] = lane(values, 0)
                    for axis in range(3):
                        store4(rows, 20 * m + 8 + 4 * axis, load4(points, 4 * n) * lane(values, axis + 1))
                    m += 1
            _add_products(rows, m, out[s])
        for a in range(4, 20):
            for b in range(4):
                out[s, a, b] = out[s, b, a]
