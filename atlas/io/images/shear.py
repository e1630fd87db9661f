"""Orthogonal grids for the results of an image whose axes are not at right angles.

ITK refuses a sheared header, and a qform cannot hold one. So these results are written on another grid.
"""

from functools import lru_cache

import numpy as np

from atlas.geometry.grid import Grid

_NEGLIGIBLE = 0.01  # voxels, at the corners of the grid: what rounding a header leaves
_SLIGHT = 0.25


def orthogonal(grid: Grid) -> Grid:
    """Return a grid with orthogonal axes and equal voxel volume that covers `grid`, or `grid` if it is one.

    The finest axes keep their direction, so that the slices of a tilted stack stay in their planes.
    """
    linear = grid.affine[:3, :3]
    order = sorted(range(3), key=lambda axis: (grid.shape[axis] == 1, round(grid.spacing[axis], 3)))
    directions, triangular = np.linalg.qr(linear[:, order])
    affine = np.eye(4)
    affine[:3, order] = directions * np.diag(triangular)
    if np.allclose(affine[:3, :3], linear, rtol=0, atol=1e-6 * grid.spacing.min()):
        return grid
    centre = (np.array(grid.shape) - 1) / 2
    affine[:3, 3] = grid.world(centre) - affine[:3, :3] @ centre
    upright = Grid(grid.shape, affine)
    overhang = grid.moved(upright.inverse).corners().max(axis=0) - 2 * centre
    margin = np.ceil(overhang - _NEGLIGIBLE) if overhang.max() > _SLIGHT else np.zeros(3)
    return upright.region(-margin, np.array(grid.shape) + 2 * margin)


def is_sheared(grid: Grid) -> bool:
    """Whether straightening the axes would move a voxel by more than a quarter of its size."""
    return _is_sheared(grid.shape, grid.affine.tobytes())


@lru_cache(4)  # each of a parcellation's maps asks
def _is_sheared(shape: tuple[int, int, int], affine: bytes) -> bool:
    grid = Grid(shape, np.frombuffer(affine).reshape(4, 4))
    return _gap(grid, orthogonal(grid)) > _SLIGHT


def straightened(values: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """A volume on `orthogonal(grid)`: integers by nearest neighbour, others linearly, and 0 outside."""
    target = orthogonal(grid)
    if _gap(grid, target) <= _SLIGHT:
        return values, target
    from scipy.ndimage import affine_transform

    matrix, order = grid.inverse @ target.affine, int(values.dtype.kind == "f")
    return affine_transform(values, matrix, 0, target.shape, order=order, mode="grid-constant"), target


def straightened_field(vectors: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """Displacements (X, Y, Z, 3) on `orthogonal(grid)`. Beyond `grid`, their affine part goes on."""
    target = orthogonal(grid)
    if _gap(grid, target) <= _NEGLIGIBLE:
        return vectors, target
    from atlas.geometry.dense import as_transform  # imports torch, which is slow

    return as_transform(vectors, grid).dense(target).vectors.numpy(), target


def _gap(grid: Grid, other: Grid) -> float:
    """How far apart the corners are, in voxels."""
    return float(np.abs(other.corners() - grid.corners()).max() / grid.spacing.min())
