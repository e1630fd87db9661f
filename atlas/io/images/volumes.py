"""Read and write volumes. Arrays are (X, Y, Z) in the file's own axis order, and grids are in RAS mm."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from atlas.errors import InputError
from atlas.geometry.grid import Grid
from atlas.io.files import atomic
from atlas.io.images.compression import GzipWriter
from atlas.io.images.headers import Header, open_image
from atlas.io.images.headers import Source as Source
from atlas.io.images.shear import straightened

_LABEL_TOLERANCE = 0.05  # scaled 16-bit storage of labels up to 6,000 stays within this
_LEAST_GRADES = 16  # a mask with no larger value numbers its tissues
# The share of the upper half of the values that is at one level: stripped 8-bit scans reach 0.23, and masks
# that were smoothed by two voxels have 0.46 or more.
_PLATEAU = 1 / 3
_FLAT = 0.05  # the share of low values that equal three neighbours: 0.001 in masks, over 0.5 in label maps


def read_grid(source: Source) -> Grid:
    return open_image(source).grid


def read_image(source: Source, *, ras: bool = False) -> tuple[np.ndarray, Grid]:
    """float32 intensities, with NaN for every voxel that is not finite. With `ras`, they are `canonical`."""
    stored, grid = _stored(open_image(source), ras)
    with np.errstate(over="ignore"):
        values = stored.astype(np.float32)
    if stored.dtype.kind == "f":
        values[np.isinf(values)] = np.nan
    return values, grid


def read_labels(
    source: Source, background: Collection[int] = (), *, ras: bool = False
) -> tuple[np.ndarray, Grid]:
    """int32 labels. Voxels that are not finite, and the labels in `background`, become 0."""
    header = open_image(source)
    stored, grid = _stored(header, ras)
    labels = whole_numbers(header.name, stored).astype(np.int32)
    if background:
        labels[np.isin(labels, list(background))] = 0
    return labels, grid


def read_mask(source: Source, *, ras: bool = False) -> tuple[np.ndarray, Grid]:
    stored, grid = _stored(open_image(source), ras)
    return inside(stored), grid


def _stored(header: Header, ras: bool) -> tuple[np.ndarray, Grid]:
    """The voxels in C order and in their stored type, which is the cheapest to reorder."""
    values = voxels(header.name, header.image).reshape(header.grid.shape)
    return canonical(values, header.grid) if ras else (_in_c_order(values), header.grid)


def _in_c_order(array: np.ndarray) -> np.ndarray:
    """A copy. It is made plane by plane, so that the transposition stays in the cache."""
    copy = np.empty(array.shape, array.dtype)
    across = 1 if np.abs(array.strides[1]) > np.abs(array.strides[0]) else 0
    for index in range(array.shape[across]):
        copy.swapaxes(0, across)[index] = array.swapaxes(0, across)[index]
    return copy


def inside(values: np.ndarray) -> np.ndarray:
    """Where a mask is set: any positive label, or over half of a probability or of a graded mask's level."""
    marked = values > (0.5 if values.dtype.kind == "f" else 0)
    level = _graded_level(values, marked)
    return marked if level is None else values > level / 2


def _graded_level(values: np.ndarray, marked: np.ndarray) -> float | None:
    """The full value of a mask whose edge was interpolated, such as 255. None for any other image.

    Such a mask has a plateau, unlike a stripped scan. Its low values form no regions, unlike a label map's.
    """
    top = np.fmax.reduce(values, axis=None)
    if not _LEAST_GRADES < top < np.inf or not (low := marked & (values < top / 2)).any():
        return None
    levels, counts = np.unique(np.rint(values[marked & ~low].astype(np.float32)), return_counts=True)
    flat = low.copy()
    for axis in range(3):
        flat &= values == np.roll(values, 1, axis)
    is_graded = counts.max() > _PLATEAU * counts.sum() and flat.sum() < _FLAT * low.sum()
    return float(levels[counts.argmax()]) if is_graded else None


def whole_numbers(name: str, values: np.ndarray) -> np.ndarray:
    """Round labels that were stored as floats. Raise InputError for fractional, negative or huge values."""
    if values.dtype.kind == "f":
        finite = np.where(np.isfinite(values), values, 0)
        values = np.rint(finite)
        errors = np.abs(finite - values)
        if errors.max() > _LABEL_TOLERANCE:
            raise InputError(
                f"{name} is not a label map: it has fractional values such as "
                f"{finite.flat[errors.argmax()]:.6g}. Resample labels by nearest neighbour only."
            )
    low, high = int(values.min()), int(values.max())
    if low < 0 or high >= 2**31:
        raise InputError(f"{name} has the label {low if low < 0 else high}. Number labels from 0 to 2³¹ − 1.")
    return values


def voxels(name: str, image: Any) -> np.ndarray:
    """An image's scaled values as stored: any shape, type and memory order, and perhaps read-only."""
    proxy = image.dataobj
    try:
        if type(proxy) is nib.arrayproxy.ArrayProxy and str(proxy.file_like).endswith((".gz", ".mgz")):
            return _inflate(proxy)
        return np.asarray(proxy)
    except MemoryError:
        raise
    except Exception as error:  # each format and codec has its own
        raise InputError(
            f"{name} is truncated or damaged: its voxels cannot be read. Copy it again."
        ) from error


def _inflate(proxy: Any) -> np.ndarray:
    """Read gzipped voxels and verify their checksum, several times faster than nibabel does."""
    count = math.prod(map(int, proxy.shape))
    with igzip.open(proxy.file_like, "rb") as file:
        file.read(proxy.offset)
        stored = np.frombuffer(file.read(count * proxy.dtype.itemsize), proxy.dtype, count)
        file.read(2**20)  # the checksum is tested on reaching the end
    values = stored.reshape(proxy.shape, order=proxy.order)
    if (proxy.slope, proxy.inter) == (1, 0):
        return values
    return values * np.float64(proxy.slope) + np.float64(proxy.inter)


def write_image(
    path: Path | str, array: np.ndarray, grid: Grid, *, intent: str = "none", timing: Any = None
) -> None:
    """Write `nifti_image` atomically. Equal input gives equal bytes.

    A 4D series takes its time spacing from the NIfTI header `timing`.
    """
    image = nifti_image(array, grid, intent=intent)
    if isinstance(timing, nib.Nifti1Header):
        image.header["pixdim"][4] = timing["pixdim"][4]
        image.header.set_xyzt_units("mm", timing.get_xyzt_units()[1])
    with atomic(path) as temporary, temporary.open("wb") as file:
        if str(path).endswith(".gz"):
            with GzipWriter(file) as compressed:
                image.to_stream(compressed)
        else:
            image.to_stream(file)


def nifti_image(array: np.ndarray, grid: Grid, *, intent: str = "none") -> nib.Nifti1Image:
    """NIfTI-1 as ITK expects it: unscaled, in the array's type (bool as uint8), and with orthogonal axes."""
    array = np.asarray(array)
    if array.shape[:3] != grid.shape:
        raise ValueError(f"an array of shape {array.shape} does not lie on a grid of {grid.shape}")
    if array.dtype == bool:
        array = array.view(np.uint8)
    array, grid = straightened(array, grid)
    affine = grid.affine
    image = nib.Nifti1Image(array, affine, dtype=array.dtype)
    image.set_sform(affine, code="scanner")
    image.set_qform(affine, code="scanner", update_affine=False)
    image.header.set_xyzt_units("mm")
    image.header.set_intent(intent)
    return image


def canonical(array: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """The same voxels with the first three axes reordered and flipped to the closest RAS."""
    orientation = nib.orientations.io_orientation(grid.affine)
    turned = _in_c_order(nib.orientations.apply_orientation(array, orientation))
    affine = grid.affine @ nib.orientations.inv_ornt_aff(orientation, grid.shape)
    return turned, Grid(turned.shape[:3], affine)
