"""Displacement fields as ITK and ANTs store them: out(x) = in(x + u(x)), with u in LPS mm."""

from pathlib import Path

import numpy as np

from atlas.errors import InputError
from atlas.geometry.grid import Grid
from atlas.io.images.headers import Source, load_image
from atlas.io.images.shear import straightened_field
from atlas.io.images.volumes import voxels, write_image


def write_field(path: Path | str, vectors: np.ndarray, grid: Grid) -> None:
    """Write displacements (X, Y, Z, 3) in RAS mm that lie on `grid`.

    ITK takes a field on one slice for 2D, and then needs two components. So the third is left out if
    the slice is axial and moves within its plane.
    """
    vectors, grid = straightened_field(vectors, grid)
    stored = np.empty(vectors.shape, np.float32, order="F")  # the file's order
    for j in range(vectors.shape[1]):  # plane by plane, the transposition stays in the cache
        stored[:, j] = vectors[:, j]
    stored[..., :2] *= -1
    is_axial = grid.shape[2] == 1 and np.abs(grid.affine[2, :2]).max() < 1e-5 * grid.spacing[:2].min()
    if is_axial and np.ptp(stored[..., 2]) < 1e-3:
        stored = stored[..., :2]
    write_image(path, stored[:, :, :, None, :], grid, intent="vector")


def read_field(source: Source) -> tuple[np.ndarray, Grid]:
    """float32 displacements (X, Y, Z, 3) in RAS mm, and their grid."""
    name, image = load_image(source)
    if image.shape[3:] != (1, 3) and image.shape[2:] != (1, 1, 2):
        raise InputError(f"{name} has shape {image.shape}, but a displacement field has (X, Y, Z, 1, 3).")
    vectors = np.zeros((*image.shape[:3], 3), np.float32)
    vectors[..., : image.shape[4]] = voxels(name, image)[:, :, :, 0]
    if not np.isfinite(vectors).all():
        raise InputError(f"{name} is damaged: some of its displacements are not finite.")
    vectors[..., :2] *= -1
    return vectors, Grid(image.shape[:3], image.affine)
