"""NRRD and MetaImage files, read by ITK, as 3D Slicer and ITK-SNAP read them."""

import locale
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.spatialimages import SpatialImage

from atlas.errors import InputError
from atlas.io.images.tensors import tensor_error

ENDINGS = (".nrrd", ".nhdr", ".mha", ".mhd")
MISPLACED = (
    "ITK and ANTs may place this file elsewhere, and then misapply our fields to it. "
    "Use `atlas apply`, or first save it as NIfTI in mm with equal qform and sform."
)

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_MILLIMETRES = {"m": 1000.0, "cm": 10.0, "um": 0.001, "µm": 0.001, "micron": 0.001, "microns": 0.001}
_LONGEST_HEADER = 1 << 22  # bytes
_ONE_AT_A_TIME = threading.Lock()  # both of ITK's readers keep global state


@dataclass(frozen=True)
class _Voxels:
    """A file's voxels, read when numpy asks for them."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def __array__(self, dtype: None = None, copy: None = None) -> np.ndarray:
        import SimpleITK as sitk

        with _reading():
            image = sitk.ReadImage(str(self.path), imageIO=_reader_name(self.path))
        values = sitk.GetArrayFromImage(image)
        return values.T if image.GetNumberOfComponentsPerPixel() == 1 else np.moveaxis(values.T, 0, -1)


def load(path: Path) -> SpatialImage:
    """Open the file as a nibabel image in RAS mm. `extra["doubts"]` lists what had to be guessed."""
    import SimpleITK as sitk

    if missing := [file for file in data_files(path) if not file.is_file()]:
        raise InputError(f"{path} keeps its voxels in {missing[0]}, which does not exist. Copy that too.")
    fields, _ = _header(path)
    if "matrix" in fields.get("kinds", ""):
        raise tensor_error(str(path))
    reader = sitk.ImageFileReader()
    reader.SetImageIO(_reader_name(path))
    reader.SetFileName(str(path))
    try:
        with _reading():
            reader.ReadImageInformation()
    except RuntimeError as error:
        if sys.platform != "win32" or str(path).isascii():
            raise
        raise InputError(
            f"{path} is damaged, or ITK cannot open a path with such letters on Windows. "
            "Move it to a path of ASCII letters, or convert it to NIfTI."
        ) from error
    size, components = reader.GetSize(), reader.GetNumberOfComponents()
    dtype = sitk.GetArrayFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
    if components > 1 and dtype.kind != "c":
        raise InputError(
            f"{path} has {components} values a voxel: it is a 4D or RGB image, or a segmentation with "
            "overlapping segments. Save one volume or label map."
        )
    axes = np.reshape(reader.GetDirection(), (len(size), len(size))) * reader.GetSpacing()
    affine, count = np.eye(4), min(len(size), 3)
    affine[:count, :count], affine[:count, 3] = axes[:count, :count], reader.GetOrigin()[:count]
    unit = next(iter(re.findall('"([^"]*)"', fields.get("spaceunits", ""))), "mm")
    doubts = _space_doubts(fields) if _is_nrrd(path) and len(size) > 2 else ()
    if scale := _MILLIMETRES.get(unit.lower()):
        affine[:3] *= scale
        doubts += (f"its unit `{unit}` was converted to mm, which ITK does not do. {MISPLACED}",)
    voxels: Any = _Voxels(path, size, dtype)
    return SpatialImage(voxels, _LPS_TO_RAS @ affine, extra={"doubts": doubts})


@contextmanager
def _reading() -> Iterator[None]:
    """Allow one ITK read at a time, and on Windows set a UTF-8 locale, which ITK's file names need."""
    with _ONE_AT_A_TIME, ExitStack() as restore:
        if sys.platform == "win32":
            restore.callback(locale.setlocale, locale.LC_CTYPE, locale.setlocale(locale.LC_CTYPE))
            locale.setlocale(locale.LC_CTYPE, ".UTF-8")
        yield


def _space_doubts(fields: dict[str, str]) -> tuple[str, ...]:
    """Warn of a space without anatomical directions, such as `scanner-xyz`, which ITK takes for LPS."""
    space = fields.get("space", "")
    if re.fullmatch(
        r"(right|left)\W*(anterior|posterior)\W*superior(\W*time)?|(ras|las|lps)t?", space.lower()
    ):
        return ()
    cause = f"NRRD space `{space}` does not say how the head lies" if space else "NRRD header names no space"
    return (f"the {cause}, so LPS axes were used. Check left and right.",)


def data_files(path: Path) -> list[Path]:
    """The other files that hold a header's voxels: one, a list, or a numbered series."""
    fields, rest = _header(path)
    named = fields.get("datafile") or fields.get("elementdatafile") or "LOCAL"
    series = re.fullmatch(r"(.*%\d*d\S*)((?: +-?\d+){3})(?: +\d+)?", named)
    if named.upper() == "LOCAL":
        names = []
    elif named.split()[0] == "LIST":
        names = [line for line in rest if line]
    elif series:
        first, last, stride = map(int, series[2].split())
        names = [series[1] % number for number in range(first, last + np.sign(stride), stride or 1)[:10_000]]
    else:
        names = [named]
    return [path.parent / name for name in names]


def _header(path: Path) -> tuple[dict[str, str], list[str]]:
    """The fields, by lower-case name without spaces; and the lines after a field that lists data files."""
    fields = {}
    with path.open("rb") as file:
        while (line := file.readline(_LONGEST_HEADER)) and file.tell() < _LONGEST_HEADER:
            text = line.decode(errors="surrogateescape").strip()
            key, _, value = (part.strip() for part in text.partition(":" if _is_nrrd(path) else "="))
            key = key.lower().replace(" ", "")
            fields[key] = value
            if key.endswith("datafile") and value.startswith("LIST"):
                rest = file.read(_LONGEST_HEADER).decode(errors="surrogateescape")
                return fields, [name.strip() for name in rest.splitlines()]
            if key == "elementdatafile" or (_is_nrrd(path) and not text):
                break
    return fields, []


def _is_nrrd(path: Path) -> bool:
    return path.suffix.lower() in (".nrrd", ".nhdr")


def _reader_name(path: Path) -> str:
    return "NrrdImageIO" if _is_nrrd(path) else "MetaImageIO"
