"""Estimates the size of a build: its voxels, its memory and its disk space."""

import math
from collections.abc import Collection, Iterable

import nibabel as nib
import numpy as np

from atlas.errors import InputError
from atlas.geometry.grid import Grid
from atlas.io.cohort.model import Cohort
from atlas.io.limits import MAX_VOXELS

# Bytes; "per voxel" counts the voxels of the brain's bounding box at the atlas's resolution.
WORKER_BASE = 500e6
WORKER_PER_VOXEL = 400
WORKER_PER_INPUT_VOXEL = 12  # of the largest file, while it is read
DISK_PER_SCAN_VOXEL = 1.8  # transforms; and as much again for each image or label set
DISK_PER_KNOT_VOXEL = 21
DISK_PER_PREVIEW_VOXEL, PREVIEW_VOXELS = 6, 400_000  # a scan's coarse copies, which do not grow beyond that

_MOST_OVERCOMMIT = 1.5  # refuse above this multiple of the free memory, which exceeds the estimate's error
_LEAST_SHARE = 0.3  # of the field of view, along each axis, that a brain is taken to fill


def default_resolution(grids: Iterable[Grid]) -> float:
    """The median voxel size, to two digits unless three state it exactly."""
    size = float(np.median([grid.voxel_size for grid in grids]))
    exact = float(f"{size:.3g}")
    return exact if math.isclose(exact, size, rel_tol=1e-5) else float(f"{size:.2g}")


def box_shape(boxes: Collection[Grid], resolution: float) -> tuple[int, ...]:
    """Return the number of voxels along R, A and S that hold the largest box."""
    box = max(boxes, key=_volume)
    sides = np.where(np.array(box.shape) > 1, np.ceil(box.spacing * box.shape / resolution), 1)
    order = np.argsort(nib.orientations.io_orientation(box.affine)[:, 0])
    return tuple(int(n) for n in np.minimum(sides, 1e12)[order])


def least_shape(views: Collection[Grid], resolution: float) -> tuple[int, ...]:
    """Return a lower bound on the shape from headers alone: a small brain in the median field of view."""
    typical = sorted(views, key=_volume)[(len(views) - 1) // 2]
    return box_shape([typical], resolution / _LEAST_SHARE)


def _volume(grid: Grid) -> float:
    return math.prod(grid.shape) * grid.voxel_volume


def worker_memory(shape: tuple[int, ...], grids: Iterable[Grid]) -> int:
    largest = max(math.prod(grid.shape) for grid in grids)
    return int(WORKER_BASE + max(WORKER_PER_VOXEL * math.prod(shape), WORKER_PER_INPUT_VOXEL * largest))


def disk_space(shape: tuple[int, ...], cohort: Cohort, knots: int) -> int:
    layers = 1 + len(cohort.channels) + len(cohort.label_sets)
    per_voxel = DISK_PER_SCAN_VOXEL * layers * len(cohort.scans) + DISK_PER_KNOT_VOXEL * knots
    previews = DISK_PER_PREVIEW_VOXEL * min(math.prod(shape), PREVIEW_VOXELS) * len(cohort.scans)
    return int(math.prod(shape) * per_voxel + previews)


def require_fit(shape: tuple[int, ...], resolution: float, needed: int, free: int | None) -> None:
    """Raise InputError if the grid exceeds the voxel limit, or far exceeds `free` bytes (None: no limit)."""
    if free is not None and needed > _MOST_OVERCOMMIT * free:
        raise InputError(shortage(shape, resolution, needed, free))
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(
            f"{_grid(shape, resolution)}, above the limit of {MAX_VOXELS:,}. Raise `resolution`."
        )


def shortage(shape: tuple[int, ...], resolution: float, needed: int, free: int) -> str:
    return (
        f"{_grid(shape, resolution)} and needs about {needed / 1e9:,.1f} GB of memory, but "
        f"{free / 1e9:.1f} GB are free. Set a coarser `resolution`, or build on a larger machine."
    )


def _grid(shape: tuple[int, ...], resolution: float) -> str:
    return f"At {resolution:g} mm the atlas has at least {'×'.join(map(str, shape))} voxels"
