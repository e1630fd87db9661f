"""Resample a user's own volumes, of any type and number, through one map."""

import numpy as np
import torch

from atlas.geometry.grid import Grid
from atlas.geometry.transform import Transform
from atlas.ops import sampling

INTERPOLATIONS = ("nearest", "linear", "cubic")


def resample_volumes(
    values: np.ndarray, source: Grid, grid: Grid, transform: Transform, interpolation: str
) -> np.ndarray:
    """`values` (X, Y, Z, N) on `source`, at transform(x) for each x of `grid`; 0 beyond their field of view.

    `nearest` keeps the type and the exact values. The others give float32, with NaN around missing voxels.
    """
    points = transform.voxels(grid, source, torch.device("cpu"))
    if len(source.axes) == len(grid.axes) == 2:  # from slice to slice, ignore any offset across the plane
        points[..., source.shape.index(1)] = 0
    if interpolation == "nearest":
        return _nearest(values, points)
    interpolate = sampling.linear if interpolation == "linear" else sampling.cubic
    seen = sampling.inside(points, source.shape)
    out = np.empty((*grid.shape, values.shape[3]), np.float32, order="F")
    for number in range(values.shape[3]):
        volume = torch.from_numpy(np.array(values[..., number], np.float32, order="C"))
        missing = ~volume.isfinite()
        sampled = interpolate(volume.masked_fill_(missing, 0), points) * seen
        if missing.any():
            sampled[sampling.linear(missing.float(), points) * seen > 0] = torch.nan
        out[..., number] = sampled.numpy()
    return out


def _nearest(values: np.ndarray, points: torch.Tensor) -> np.ndarray:
    shape = values.shape[:3]
    numbers = torch.arange(1, int(np.prod(shape)) + 1, dtype=torch.int32).reshape(shape)
    chosen = sampling.nearest(numbers, points).numpy()
    out = values[np.unravel_index(np.maximum(chosen - 1, 0), shape)]
    out[chosen == 0] = 0
    return out
