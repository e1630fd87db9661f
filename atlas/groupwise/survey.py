"""The summary and low-resolution copy of each scan that a build needs, computed once."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch

from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, label_volumes, row_ends
from atlas.ops.masks import quantiles
from atlas.registration.affine.search import COARSE, Moments
from atlas.registration.scan import PreparedScan, mask_on

_DIRECTIONS = np.array([d for d in product((-2, -1, 0, 1, 2), repeat=3) if d > (0, 0, 0) and 2 in np.abs(d)])


@dataclass(frozen=True)
class Intensities:
    """How one channel was normalised, and its mean and deviation in the brain afterwards."""

    offset: float
    level: float
    stripped: bool
    mean: float
    deviation: float
    keeps_units: bool


@dataclass(frozen=True, eq=False)
class Summary:
    """Facts about a scan, small enough to hold for a whole cohort.

    Volumes are in mm³, in the scan's space.
    """

    brain_volume: float
    label_volumes: dict[str, dict[int, float]]
    intensities: dict[str, Intensities]
    signature: list[float]  # intensity percentiles and log radius, for choosing a typical scan as the seed
    outline: np.ndarray  # (N, 3): the brain's outermost points, in mm
    centre: np.ndarray
    grid: Grid  # of the mask
    preview_grid: Grid
    is_head: bool
    is_region: bool
    cut: float  # the share of its anatomy's surface that is the border of its field of view
    is_whole: bool  # whether nothing within its field of view is unknown
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Surveyed:
    scan: PreparedScan
    preview: PreparedScan  # as coarse as the affine step allows
    summary: Summary


def survey(scan: PreparedScan) -> Surveyed:
    radius, preview = Moments.of(scan.image).radius, replace(scan, labels={}, before=None)
    while preview.image.grid.voxel_size * 2 <= 1.1 * COARSE[0] * radius:
        preview = preview.reduced(2)
    tissue = {name: _tissue(channel.image, scan.mask) for name, channel in scan.channels.items()}
    summary = Summary(
        brain_volume=float(scan.mask.data.sum(dtype=torch.float64)) * scan.mask.grid.voxel_volume,
        label_volumes={name: label_volumes(image) for name, image in scan.labels.items()},
        intensities={
            name: Intensities(
                c.offset, c.level, c.stripped, tissue[name].mean(), tissue[name].std(), c.keeps_units
            )
            for name, c in scan.channels.items()
        },
        signature=[*quantiles(next(iter(tissue.values())), [0.1, 0.3, 0.5, 0.7, 0.9]), np.log(radius)],
        outline=_outline(scan.mask),
        centre=Moments.of(preview.image).centre,
        grid=scan.mask.grid,
        preview_grid=preview.image.grid,
        is_head=scan.is_head,
        is_region=scan.is_region,
        cut=_cut_share(scan.mask),
        is_whole=scan.unknown is None and scan.first.assumed is None,
        notes=scan.notes,
    )
    return Surveyed(scan, preview, summary)


def _tissue(image: Image, mask: Image) -> np.ndarray:
    """A sample of the values in the brain."""
    values = image.numpy()[mask_on(mask, image.grid)]
    return values[:: max(1, values.size // 50_000) | 1].astype(float) if values.size else np.ones(1)


def _cut_share(mask: Image) -> float:
    """The area of the mask on its grid's faces, over that of its six shadows: 1 for a full box."""
    inside, areas = mask.numpy() > 0, mask.grid.voxel_volume / mask.grid.spacing
    faces = sum(np.count_nonzero(inside.take([0, -1], axis)) * areas[axis] for axis in mask.grid.axes)
    shadows = sum(2 * np.count_nonzero(inside.any(axis)) * areas[axis] for axis in mask.grid.axes)
    return float(faces / max(shadows, 1e-9))


def _outline(mask: Image) -> np.ndarray:
    """The brain's outermost points in about a hundred directions, in mm."""
    points = mask.grid.world(row_ends(mask.numpy() > 0))
    projections = _DIRECTIONS @ points.T
    return points[np.unique([projections.argmin(1), projections.argmax(1)])]
