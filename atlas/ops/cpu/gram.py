"""The Gram matrix of affine registration, from blocks of points that stay in the cache."""

from typing import Any

import numpy as np
from numpy import float32, ndarray

from atlas.ops.cpu.compiling import inline, kernel
from atlas.ops.cpu.sampling import across, column, locate
from atlas.ops.cpu.simd import lane, lerp, load8

LEAST = -10.0  # no normalised intensity is lower
_BLOCK = 256


@inline
def _add_products(rows: ndarray, out: ndarray) -> None:
    for a in range(len(rows)):
        for b in range(a + 1):
            even = load8(rows, a * _BLOCK) * 0
            odd = even
            for n in range(0, _BLOCK, 16):
                even += load8(rows, a * _BLOCK + n) * load8(rows, b * _BLOCK + n)
                odd += load8(rows, a * _BLOCK + n + 8) * load8(rows, b * _BLOCK + n + 8)
            for index in range(8):
                out[a, b] += lane(even + odd, index)
            out[b, a] = out[a, b]


@kernel
def alignment_gram(
    volume: ndarray,
    shape: Any,
    matrices: ndarray,
    points: ndarray,
    basis: ndarray,
    faint: float,
    out: ndarray,
) -> None:
    rows = np.empty((20, _BLOCK), float32)
    out.fill(0)
    for s, matrix in enumerate(matrices):
        x, y, z, shift = column(matrix, 0), column(matrix, 1), column(matrix, 2), column(matrix, 3)
        for start in range(0, len(points), _BLOCK):
            rows.fill(0)
            for m in range(min(_BLOCK, len(points) - start)):
                n = start + m
                position = x * points[n, 0] + y * points[n, 1] + z * points[n, 2] + shift
                first, fx, fy, fz = locate(volume.shape, position)
                values = lerp(across(volume, 4 * first, fx, fy), across(volume, 4 * first + 4, fx, fy), fz)
                inside = True
                for axis in range(3):
                    inside &= -0.5 <= lane(position, axis) < shape[axis] - 0.5
                if (inside or lane(values, 0) < faint) and lane(values, 0) > LEAST:
                    for b in range(7):
                        rows[b, m] = basis[n, b]
                    rows[7, m] = lane(values, 0)
                    for axis in range(3):
                        for c in range(4):
                            rows[8 + 4 * axis + c, m] = lane(values, axis + 1) * points[n, c]
            _add_products(rows, out[s])
