"""Warps as FSL stores them: (X, Y, Z, 3) on the reference's grid, relative, in scaled-voxel coordinates."""

from pathlib import Path

import numpy as np

from atlas.errors import InputError
from atlas.geometry.grid import Grid
from atlas.io.images.headers import Source, open_image
from atlas.io.images.volumes import write_image
from atlas.io.text.strings import suggestion
from atlas.io.transforms.itk import read_field

FORMATS = ("itk", "fsl")


def check_format(name: str) -> None:
    if name not in FORMATS:
        raise InputError(f"There is no format `{name}`. {suggestion(str(name), FORMATS)}")


def update_warps(prefix: str, scan: Source, format: str) -> None:
    """Put an FSL warp beside the ITK fields PREFIXto-atlas and PREFIXfrom-atlas of `scan`.

    With another format, remove those of an earlier run, which would no longer match the fields.
    """
    to_atlas, from_atlas = (Path(f"{prefix}{way}-atlas_fsl.nii.gz") for way in ("to", "from"))
    if format != "fsl":
        to_atlas.unlink(missing_ok=True)
        from_atlas.unlink(missing_ok=True)
        return
    header = open_image(scan)
    pixdim = np.array([*header.image.header.get_zooms(), 1.0][:3])  # FSL uses it, whatever the sform says
    vectors, template = read_field(f"{prefix}to-atlas.nii.gz")
    write_warp(to_atlas, vectors, template, world_to_fsl(header.grid, pixdim))
    write_warp(
        from_atlas, *read_field(f"{prefix}from-atlas.nii.gz"), world_to_fsl(template, template.spacing)
    )


def world_to_fsl(grid: Grid, pixdim: np.ndarray) -> np.ndarray:
    """The 4×4 map to an image's FSL coordinates: indices times `pixdim`, the first reversed if det > 0."""
    scaled = np.diag([*pixdim, 1.0])
    if np.linalg.det(grid.affine) > 0:
        scaled[0] = -pixdim[0], 0, 0, pixdim[0] * (grid.shape[0] - 1)
    return scaled @ grid.inverse


def write_warp(path: Path, vectors: np.ndarray, grid: Grid, to_source: np.ndarray) -> None:
    """Write displacements in RAS mm on `grid`, for the input image whose `world_to_fsl` is `to_source`."""
    change = ((to_source - world_to_fsl(grid, grid.spacing)) @ grid.affine)[:3].astype(np.float32)
    warp = vectors @ to_source[:3, :3].T.astype(np.float32) + change[:, 3]
    for axis, indices in enumerate(np.indices(grid.shape, np.float32, sparse=True)):
        warp += indices[..., None] * change[:, axis]
    write_image(path, warp, grid, intent="fnirt disp field")
