"""Smooth intensity bias, as the logarithm of a gain that is quadratic in position.

A shading is a symmetric 4×4 matrix Q, for which log gain = xᵀ·Q·x at the homogeneous world position x.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.ops import filters
from atlas.registration.pair import FOREGROUND, Pair
from atlas.registration.scan import PreparedScan, mask_on

_MOST_POINTS = 6000
_OUTLIER = 2.5  # times the median residual: unlike tissues meet there, so it says little of the gain


def fit(points: np.ndarray, logarithms: np.ndarray, *, linear: bool = False) -> np.ndarray:
    """The shading that fits logarithms (N,) at world points (N, 3), robustly."""
    if len(points) < 100:
        return np.zeros((4, 4))
    step = len(points) // _MOST_POINTS | 1
    points, logarithms = points[::step], logarithms[::step]
    to_unit = np.linalg.inv(affine.from_parts(np.eye(3) * points.std(0).max(), points.mean(0)))
    unit = np.column_stack([affine.apply(to_unit, points), np.ones(len(points))])
    rows, columns = (np.arange(4), np.full(4, 3)) if linear else np.triu_indices(4)
    design, weights = unit[:, rows] * unit[:, columns], np.ones(len(points))
    for _ in range(6):
        weighted = design.T * weights
        terms = np.linalg.lstsq(weighted @ design, weighted @ logarithms, rcond=1e-8)[0]
        residuals = np.abs(logarithms - design @ terms)
        weights = 1 / (1 + (residuals / (_OUTLIER * np.median(residuals) + 1e-6)) ** 2)
    shading = np.zeros((4, 4))
    shading[rows, columns] = terms
    return pulled((shading + shading.T) / 2, to_unit)


def between(pair: Pair, channel: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The moving image's shading against the fixed one's, and world points (N, 3) in both tissues."""
    a, b = pair.fixed[..., channel], pair.moving[..., channel]
    both = ~filters.dilate((a.minimum(b) < 2 * FOREGROUND) | (pair.region(0) < 0.5), 1)
    index = sample_of(both.cpu().numpy())
    points = pair.grid.world(index)
    return fit(points, (b[*index.T] / a[*index.T]).log().cpu().numpy()), points


def pulled(shading: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The shading whose gain at x is this one's at matrix·x."""
    return matrix.T @ shading @ matrix


def fold(shading: np.ndarray, points: np.ndarray) -> float:
    """The ratio of the highest gain to the lowest among world points (N, 3), without the extremes."""
    low, high = _limits(shading, points, 1)
    return float(np.exp(high - low))


def gain(shading: np.ndarray, grid: Grid, points: np.ndarray) -> Tensor:
    """The gain on a grid, kept within the range that it has at world points (N, 3)."""
    form = pulled(shading, grid.affine).tolist()
    i, j, k = (torch.arange(n, dtype=torch.float32) for n in grid.shape)
    x = [i[:, None, None], j[:, None], k, torch.ones(1)]
    plane = sum((form[a][b] * x[a] * x[b] for a in (0, 1, 3) for b in (0, 1, 3)), torch.zeros(1))
    slope = 2 * (form[2][0] * x[0] + form[2][1] * x[1] + form[2][3])
    return (plane + (slope + form[2][2] * k) * k).clamp_(*_limits(shading, points, 0)).exp_()


def removed(scan: PreparedScan, name: str, shading: np.ndarray, fold: float) -> PreparedScan:
    """The scan with one channel divided by a gain of so many `fold`, at the same mean level."""
    channel = scan.channels[name]
    data, grid = channel.image.data, channel.image.grid
    brain = mask_on(scan.mask, grid)
    even = data / gain(shading, grid, points_in(brain, grid)).to(data.device)
    inside = torch.from_numpy(brain).to(data.device)
    even *= (data * inside).sum() / (even * inside).sum()
    scan = replace(scan, channels=scan.channels | {name: replace(channel, image=Image(even, grid))})
    return scan.noting(f"{name}: a {fold:.1f}-fold shading that the other scans do not have was removed.")


def points_in(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """World positions (N, 3) of an even sample of a boolean mask's voxels."""
    return grid.world(sample_of(mask))


def sample_of(mask: np.ndarray) -> np.ndarray:
    """The indices (N, 3) of an even sample of a boolean mask's voxels."""
    step = max(1, int((np.count_nonzero(mask) / _MOST_POINTS) ** (1 / 3)))
    return np.argwhere(mask[::step, ::step, ::step]) * step


def _limits(shading: np.ndarray, points: np.ndarray, percent: float) -> tuple[float, float]:
    if not len(points):
        return 0.0, 0.0
    x = np.column_stack([points, np.ones(len(points))])
    low, high = np.percentile(((x @ shading) * x).sum(1), [percent, 100 - percent])
    return float(low), float(high)
