"""Open an image, judge its header, and find where its voxels lie. No voxel is read here."""

import logging
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import nibabel as nib
import numpy as np
from nibabel.spatialimages import SpatialImage

from atlas.errors import InputError
from atlas.geometry.grid import Grid
from atlas.io.images import itk
from atlas.io.images.shear import is_sheared
from atlas.io.images.tensors import is_declared_tensor, tensor_error
from atlas.io.limits import MAX_VOXELS

Source: TypeAlias = Path | str | SpatialImage

IMAGE_ENDINGS = (".nii", ".hdr", ".img", ".mgz", ".mgh", ".mnc", *itk.ENDINGS)
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's unit code: metres, microns
_CONVERT_DICOM = "Convert it to NIfTI, for example with dcm2niix."
_SHEARED = (
    "the axes are not at right angles. They were used as they are, but ITK cannot read such a header, "
    "so results in this image's space lie on a straightened grid."
)

# nibabel prints each header field that it repairs, without saying in which file.
logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Header:
    """An opened image. `doubts` are the guesses made in placing it, as sentences for the user."""

    name: str
    image: Any
    grid: Grid
    doubts: tuple[str, ...]


def names_image(text: str) -> bool:
    return text.lower().removesuffix(".gz").endswith(IMAGE_ENDINGS)


def open_image(source: Source, *, several: bool = False) -> Header:
    """Open one scalar volume or slice, or raise InputError. `several` also allows a 4D series."""
    name, image = load_image(source)
    if is_declared_tensor(name, image):
        raise tensor_error(name)
    shape = _spatial_shape(name, image.shape[:3] if several and len(image.shape) == 4 else image.shape)
    if image.get_data_dtype().kind not in "biuf":
        kind = "complex" if image.get_data_dtype().kind == "c" else "RGB"
        raise InputError(f"{name} holds {kind} voxels. Save one real value per voxel.")
    affine, doubts = _placement(image)
    grid = _checked_grid(name, shape, affine)
    return Header(name, image, grid, (*doubts, _SHEARED) if is_sheared(grid) else doubts)


def image_files(path: Path) -> tuple[Path, ...]:
    """The files that make up an image: itself, both halves of a .hdr/.img pair, or a header and its data."""
    if path.suffix.lower() in itk.ENDINGS:
        return path, *filter(Path.exists, itk.data_files(path))
    stem, _, suffix = path.name.removesuffix(".gz").rpartition(".")
    if suffix.lower() not in ("hdr", "img"):
        return (path,)
    halves = ("HDR", "IMG", "MAT") if suffix.isupper() else ("hdr", "img", "mat")  # SPM's orientation
    names = [f"{stem}.{half}{packing}" for half in halves for packing in ("", ".gz")]
    return tuple(part for part in map(path.with_name, names) if part == path or part.exists())


def load_image(source: Source) -> tuple[str, Any]:
    """Return a name for messages, and the nibabel image, whatever its shape."""
    if isinstance(source, SpatialImage):
        return source.get_filename() or "The image in memory", source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a path or a nibabel image, not {type(source).__name__}.")
    path = Path(source)
    try:
        _refuse_non_image(path)
        image = itk.load(path) if path.suffix.lower() in itk.ENDINGS else nib.load(path)
    except InputError:
        raise
    except ImportError as error:  # h5py, for MINC 2
        raise InputError(f"{path} needs a package that does not load ({error}). Install it.") from error
    except OSError as error:
        reason = error.strerror or f"it is damaged or truncated ({error})"
        raise InputError(f"{error.filename or path} cannot be read: {reason}.") from error
    except Exception as error:  # the readers raise nearly anything on a damaged header
        raise InputError(
            f"{path} is damaged, truncated or not a NIfTI, Analyze, MGZ, MINC, NRRD or MetaImage file. "
            "Copy it again, or convert it to NIfTI."
        ) from error
    if not isinstance(image, SpatialImage):
        raise InputError(f"{path} holds surface data, not a volume. Give a NIfTI, MGZ or MINC volume.")
    return str(path), image


def _refuse_non_image(path: Path) -> None:
    if path.is_dir():
        if any(_is_dicom(_first_bytes(entry)) for entry in path.rglob("*") if entry.is_file()):
            raise InputError(f"{path} is a DICOM folder. {_CONVERT_DICOM}")
        raise InputError(f"{path} is a folder. Name an image file; convert DICOM with dcm2niix first.")
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path} is a link to a missing file. In a DataLad data set, run `datalad get`.")
    if not path.is_file():
        raise InputError(f"{path} does not exist. Correct the path.")
    start = _first_bytes(path)
    if not start:
        raise InputError(f"{path} is empty (0 bytes). Copy it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the image. Run `git lfs pull`.")
    if start.startswith(b"/annex/objects"):
        raise InputError(f"{path} is a git-annex pointer, not the image. Run `datalad get`.")
    if _is_dicom(start) or path.suffix.lower() == ".dcm":
        raise InputError(f"{path} is a DICOM file. {_CONVERT_DICOM}")


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(132)


def _is_dicom(start: bytes) -> bool:
    return start[128:132] == b"DICM"


def _spatial_shape(name: str, stored: tuple[int, ...]) -> tuple[int, int, int]:
    shape = [int(n) for n in stored]
    size = "×".join(map(str, shape))
    if math.prod(shape[3:]) != 1:
        raise InputError(f"{name} is a 4D image ({size}). Save the one volume to use as a 3D file.")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(
            f"{name} claims {size} voxels, above the limit of {MAX_VOXELS:,}. "
            "Its header may be damaged; if not, crop or down-sample it."
        )
    if min(shape, default=0) < 1 or sum(n > 1 for n in shape) < 2:
        raise InputError(f"{name} has {size} voxels, which is neither a volume nor a slice.")
    x, y, z = [*shape, 1][:3]
    return x, y, z


def _placement(image: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the voxel-to-world affine in mm, and a sentence for each guess that it needed."""
    header = image.header
    affine = np.array(header.get_best_affine() if image.affine is None else image.affine, dtype=np.float64)
    if not isinstance(header, nib.Nifti1Header):
        if not isinstance(header, nib.AnalyzeHeader):
            return affine, image.extra.get("doubts", ())
        used = "LAS axes were" if np.allclose(affine, header.get_best_affine()) else "SPM's matrix was"
        doubt = f"the Analyze format stores no orientation, so {used} used. Check left and right."
        return affine, (f"{doubt} {itk.MISPLACED}",)
    scale = np.diag([_MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)] * 3 + [1.0])
    if header["qform_code"] and not affine[:3, :3].any():
        return scale @ header.get_qform(), ("the sform is all zeros, so the qform was used.",)
    affine = scale @ affine
    if not header["sform_code"] and not header["qform_code"]:
        return affine, (
            "neither qform nor sform is set, so the voxel sizes with LAS axes were used. "
            f"Check left and right. {itk.MISPLACED}",
        )
    doubts = []
    if header["sform_code"] and header["qform_code"] and _forms_disagree(header):
        doubts.append(f"qform and sform disagree; the sform was used. {itk.MISPLACED}")
    if header["sform_code"] and _pixdim_disagrees(header):
        doubts.append(f"pixdim contradicts the sform's voxel sizes; the sform was used. {itk.MISPLACED}")
    return affine, tuple(doubts)


def _pixdim_disagrees(header: Any) -> bool:
    """Whether some voxel size differs by more than 1%, along an axis that has several voxels."""
    x, y, z = (*header.get_data_shape(), 1)[:3]
    grid = Grid((x, y, z), header.get_sform())
    axes = list(grid.axes)
    return not np.allclose(np.abs(header["pixdim"][1:4])[axes], grid.spacing[axes], rtol=0.01, atol=0)


def _forms_disagree(header: Any) -> bool:
    """Whether they place some voxel more than half a voxel apart."""
    x, y, z = (*header.get_data_shape(), 1)[:3]
    try:
        by_qform, by_sform = Grid((x, y, z), header.get_qform()), Grid((x, y, z), header.get_sform())
    except (ValueError, nib.spatialimages.HeaderDataError):
        return True
    return not np.abs(by_qform.corners() - by_sform.corners()).max() <= 0.5 * by_sform.spacing.max()


def _checked_grid(name: str, shape: tuple[int, int, int], affine: np.ndarray) -> Grid:
    if shape[2] == 1 and not affine[:3, 2].any():  # a slice saved without a thickness
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / max(np.sqrt(np.linalg.norm(normal)), 1e-30)
    grid = Grid(shape, affine)
    if not np.isfinite(affine).all() or grid.voxel_volume <= 1e-3 * grid.spacing.prod():
        raise InputError(f"{name} has an invalid voxel-to-world matrix. Repair its sform or qform.")
    return grid
