"""Maps that are stored as one displacement field: extrapolation, inversion, and moving points."""

import numpy as np
import torch

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.transform import Transform
from atlas.ops import sampling

_FITTED = 16  # points along each axis
_INVERSION_ITERATIONS = 40


def as_transform(vectors: np.ndarray, grid: Grid) -> Transform:
    """Split the map x → x + u(x) into its best-fitting affine and a residual deformation.

    On the grid the map is unchanged. Beyond it the affine continues, whereas a constant u would fold a map
    that includes a rotation.
    """
    matrix = _best_affine(vectors, grid)
    back = np.linalg.inv(matrix)
    shift = sampling.affine_positions(grid.shape, (back - np.eye(4)) @ grid.affine, None)
    whole = torch.from_numpy(np.require(vectors, np.float32, ["C", "W"]))
    return Transform(matrix, Field(sampling.transform_vectors(back, whole).add_(shift), grid))


def inverted(transform: Transform) -> Transform:
    """The inverse map, with the deformation inverted numerically on its own grid."""
    deformation = transform.displacement and field.invert(
        transform.displacement, iterations=_INVERSION_ITERATIONS
    )
    return Transform(np.linalg.inv(transform.before), deformation, np.linalg.inv(transform.after))


def move_points(transform: Transform, points: np.ndarray) -> np.ndarray:
    """Where the map sends world positions (N, 3)."""
    points = affine.apply(transform.before, points)
    if transform.displacement is not None:
        indices = torch.from_numpy(affine.apply(transform.displacement.grid.inverse, points)).float()
        points = points + sampling.linear(transform.displacement.vectors, indices).numpy()
    return affine.apply(transform.after, points)


def covers(grid: Grid, points: np.ndarray) -> np.ndarray:
    """Whether each world position (N, 3) lies within half a voxel of the grid, along its long axes."""
    axes = list(grid.axes)
    indices = affine.apply(grid.inverse, points)[:, axes]
    return np.all((indices >= -0.5) & (indices <= np.array(grid.shape)[axes] - 0.5), axis=1)


def _best_affine(vectors: np.ndarray, grid: Grid) -> np.ndarray:
    """Fit an affine by least squares on a sample of the grid. In 2D, it maps the normal to the new normal."""
    lattice = [np.unique(np.linspace(0, n - 1, _FITTED).round().astype(int)) for n in grid.shape]
    indices = np.stack(np.meshgrid(*lattice, indexing="ij"), -1).reshape(-1, 3)
    targets = grid.world(indices) + vectors[tuple(indices.T)]
    from_indices = np.eye(4)
    from_indices[:3] = np.linalg.lstsq(np.c_[indices, np.ones(len(indices))], targets)[0].T
    for axis in set(range(3)) - set(grid.axes):
        normal = np.cross(*from_indices[:3, list(grid.axes)].T)
        from_indices[:3, axis] = normal / np.linalg.norm(normal) * grid.spacing[axis]
    return from_indices @ grid.inverse
