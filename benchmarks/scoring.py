"""Scores that the benchmarks share. SimpleITK reads and applies the files, as an independent judge."""

import argparse
import csv
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from pathlib import Path

import numpy as np
import SimpleITK as sitk


def data_folder() -> Path:
    if not os.environ.get("ATLAS_DATA"):
        raise SystemExit("Set ATLAS_DATA to the folder that holds ixi/ and fetal-sba/.")
    return Path(os.environ["ATLAS_DATA"])


def folder_of(name: str) -> Path:
    """A set of real scans that is laid out by itself: FETUSES, HEADS, RESCANS or WEEKS."""
    if not os.environ.get(f"ATLAS_{name}"):
        raise SystemExit(f"Set ATLAS_{name} to the folder of those scans (see docs/explanation/results.md).")
    return Path(os.environ[f"ATLAS_{name}"])


def fetuses_folder() -> Path:
    return folder_of("FETUSES")


def run_parts(description: str, *parts: Callable[[Path], None]) -> None:
    """The command line of a benchmark that takes a folder, and the names of the parts to run."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(named))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.parts:
        named[name](options.folder)


def read_rows(table: str | Path) -> list[dict]:
    """The rows of a cohort table such as "ixi/small.tsv", with images as absolute paths."""
    path = Path(table) if Path(table).is_absolute() else data_folder() / table
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return [
        {
            name: path.parent / cell if cell.endswith((".nii", ".nii.gz")) else cell
            for name, cell in row.items()
        }
        for row in rows
    ]


def read_array(path: str | Path) -> np.ndarray:
    """An image's voxels in the file's own axis order (X, Y, Z)."""
    return sitk.GetArrayFromImage(sitk.ReadImage(path)).T


def resample_labels(labels: str | Path, field: str | Path) -> np.ndarray:
    """A label file pulled through a displacement file, by nearest neighbour, onto the field's grid."""
    return _resample(labels, field, sitk.sitkNearestNeighbor, sitk.sitkInt32)


def resample_image(image: str | Path, field: str | Path) -> np.ndarray:
    """The same for intensities, by linear interpolation."""
    return _resample(image, field, sitk.sitkLinear, sitk.sitkFloat32)


def _resample(image: str | Path, field: str | Path, interpolator: int, kind: int) -> np.ndarray:
    vectors = sitk.ReadImage(field, sitk.sitkVectorFloat64)
    grid = sitk.VectorIndexSelectionCast(vectors, 0)
    transform = sitk.DisplacementFieldTransform(vectors)
    return sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(image, kind), grid, transform, interpolator)).T


def dice(a: np.ndarray, b: np.ndarray, volumes: np.ndarray | None = None) -> float:
    """Dice of two label maps, averaged over the labels present in either. 0 is background.

    Each voxel counts for its entry of `volumes`, if there are any.
    """
    either = (a > 0) | (b > 0)
    a, b = a[either].astype(np.int64), b[either].astype(np.int64)
    count = int(max(a.max(), b.max())) + 1
    weights = np.ones(len(a)) if volumes is None else volumes[either]
    sizes = (np.bincount(a, weights, count) + np.bincount(b, weights, count))[1:]
    shared = np.bincount(a, weights * (a == b), count)[1:]
    return float(np.mean(2 * shared[sizes > 0] / sizes[sizes > 0]))


def group_dice(label_maps: Sequence[np.ndarray]) -> float:
    """The mean Dice of all pairs of label maps that lie on one grid."""
    return float(np.mean([dice(a, b) for a, b in combinations(label_maps, 2)]))


def native_dice(label_maps: Sequence[np.ndarray], jacobians: Sequence[np.ndarray]) -> float:
    """The mean Dice of all ordered pairs, each in the first scan's own space.

    Unlike the group Dice, a template cannot raise it by swelling thin structures.
    """
    pairs = permutations(range(len(label_maps)), 2)
    return float(np.mean([dice(label_maps[i], label_maps[j], jacobians[i].clip(min=0)) for i, j in pairs]))


def jacobian(field: str | Path) -> np.ndarray:
    """The Jacobian determinant (X, Y, Z) of a displacement file, by central differences."""
    # ITK's own filter ignores the direction of the axes, so it is wrong for most NIfTI files.
    image = sitk.ReadImage(field, sitk.sitkVectorFloat32)
    steps = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
    voxels = sitk.GetArrayFromImage(image).transpose(2, 1, 0, 3) @ np.linalg.inv(steps).T.astype(np.float32)
    a, b, c = (
        (np.gradient(voxels, axis=axis) if voxels.shape[axis] > 1 else np.zeros_like(voxels)) + unit
        for axis, unit in enumerate(np.eye(3, dtype=np.float32))
    )
    return (a * np.cross(b, c)).sum(-1)


@dataclass(frozen=True)
class Regularity:
    folded: int  # voxels whose Jacobian determinant is not positive
    smallest: float  # determinant
    log_spread: float  # the standard deviation of its logarithm


def regularity(field: str | Path, mask: np.ndarray | None = None) -> Regularity:
    """Of a displacement file, within a boolean mask (X, Y, Z) on its grid, or everywhere."""
    values = jacobian(field)
    values = values.ravel() if mask is None else values[mask]
    return Regularity(int((values <= 0).sum()), float(values.min()), float(np.log(values[values > 0]).std()))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, each row as soon as it is known. Floats get four significant digits."""
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|", flush=True)
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float | np.floating) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
