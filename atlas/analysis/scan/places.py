"""Where in a scan each doubt lies. A `Check` names its place, and a doubt about the whole scan has none."""

import numpy as np
import torch

from atlas.analysis.scan.signs import PoorRegions, Signs
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.ops import filters
from atlas.registration.scan import PreparedScan

_NEAR_PEAK = 0.7  # of a map's greatest value


def find_places(
    scan: PreparedScan, signs: Signs, poor: PoorRegions, inverse: Transform, matrix: np.ndarray, grid: Grid
) -> dict[str, np.ndarray]:
    """A mask for each place, on a `grid` in the scan's space.

    `inverse` leads from the scan into the template, and `matrix` is the affine part of the way back.
    """

    def carried(image: Image, transform: Transform | None = inverse) -> torch.Tensor:
        return resample(image, grid, transform).data

    own, fit, lopsided = carried(scan.mask, None) > 0.5, carried(poor.poor), carried(poor.lopsided).abs()
    differs = own ^ (carried(poor.brain, Transform(np.linalg.inv(matrix))) > 0.5)
    thick = filters.dilate(filters.interior(differs.float()), 1)  # all outlines differ by a thin layer
    masks = {
        "fit": fit > _NEAR_PEAK * fit.max(),
        "unexplained": carried(poor.unexplained).maximum(carried(poor.outlying, None)) > 0.3,
        "lopsided": lopsided > _NEAR_PEAK * lopsided.max(),
        "outline": thick if thick.any() else differs,
        "mask": own,
    }
    places = {name: mask.cpu().numpy() for name, mask in masks.items()}
    if plane := signs.acquisition.jump_at:
        slopes = plane @ grid.affine
        distances = sum(
            s * index for s, index in zip(slopes[:3], np.indices(grid.shape, sparse=True), strict=True)
        )
        places["jump"] = places["mask"] & (np.abs(distances + slopes[3]) < 2.5 * grid.voxel_size)
    return places
