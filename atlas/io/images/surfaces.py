"""GIFTI surfaces."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.gifti import GiftiCoordSystem, GiftiDataArray, GiftiImage

from atlas.errors import InputError
from atlas.io.files import atomic

_SCANNER = 1  # NIFTI_XFORM_SCANNER_ANAT
_FREESURFER_GEOMETRY = "VolGeom"  # the prefix of the keys that describe a surface's source volume


@dataclass(frozen=True)
class Surface:
    positions: np.ndarray  # (N, 3) in RAS mm
    image: GiftiImage
    doubts: tuple[str, ...]


def read_surface(path: Path) -> Surface:
    """The vertices, through the file's own matrix to scanner coordinates if it has one."""
    if not path.is_file():
        raise InputError(f"{path} does not exist. Correct the path.")
    try:
        image = GiftiImage.from_filename(path)
    except Exception as error:  # the XML parser and each encoding have their own
        raise InputError(f"{path} is damaged, truncated or not a GIFTI file. Copy it again.") from error
    arrays = image.get_arrays_from_intent("pointset")
    if not arrays:
        raise InputError(
            f"{path} holds values but no vertices. They stay valid: carry their surface instead."
        )
    vertices, system = arrays[0], arrays[0].coordsys
    positions = np.asarray(vertices.data, float)
    if (
        len(arrays) > 1
        or positions.shape[1:] != (3,)
        or not positions.size
        or not np.isfinite(positions).all()
    ):
        raise InputError(f"{path} does not hold one set of finite 3D vertices.")
    if system is not None and system.dataspace == _SCANNER:
        return Surface(positions, image, ())
    if system is not None and system.xformspace == _SCANNER:
        return Surface(nib.affines.apply_affine(system.xform, positions), image, ())
    centre = [vertices.meta.get(f"{_FREESURFER_GEOMETRY}C_{axis}", "") for axis in "RAS"]
    doubt = (
        f"it is from FreeSurfer, and may lack the offset ({', '.join(centre)}) to scanner coordinates. "
        "The vertices were used as they are; convert it with `mris_convert --to-scanner` to be sure."
    )
    return Surface(positions, image, (doubt,) if any(value.strip("-+0. ") for value in centre) else ())


def write_surface(path: Path, surface: Surface, positions: np.ndarray) -> None:
    """Write the surface with new vertices. Metadata that describes its old space is dropped."""
    (old,) = surface.image.get_arrays_from_intent("pointset")
    vertices = GiftiDataArray(
        positions.astype(np.float32),
        "pointset",
        coordsys=GiftiCoordSystem(_SCANNER, _SCANNER, np.eye(4)),
        meta={key: value for key, value in old.meta.items() if not key.startswith(_FREESURFER_GEOMETRY)},
    )
    arrays = [
        vertices
        if array is old
        else GiftiDataArray(array.data, array.intent, array.datatype, meta=array.meta)
        for array in surface.image.darrays
    ]
    with atomic(path) as temporary:
        moved = GiftiImage(meta=surface.image.meta, labeltable=surface.image.labeltable, darrays=arrays)
        temporary.write_bytes(moved.to_bytes(mode="compat"))
