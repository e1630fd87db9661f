"""Smooth intensity bias, as the logarithm of a gain that is quadratic in position.

A shading is a symmetric 4×4 matrix Q, for which log gain = xᵀ·Q·x at the homogeneous world position x.
Points are such positions (N, 4), and stay on their device.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.ops import filters, sampling
from atlas.registration.pair import FOREGROUND, Pair
from atlas.registration.scan import PreparedScan

_LEAST_POINTS, _MOST_POINTS = 100, 6000
_OUTLIER = 2.5  # times the median residual: unlike tissues meet there, so it says little of the gain


def sample(mask: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """The flat indices and the points of an even sample of a boolean mask's voxels."""
    step = max(1, int((int(torch.count_nonzero(mask)) / _MOST_POINTS) ** (1 / 3)))
    index = mask[::step, ::step, ::step].nonzero() * step
    index = index[:: len(index) // _MOST_POINTS | 1]
    points = sampling.transform_points(grid.affine, index.float())
    flat = (index[:, 0] * grid.shape[1] + index[:, 1]) * grid.shape[2] + index[:, 2]
    return flat, torch.cat([points, torch.ones_like(points[:, :1])], 1)


def fit(points: Tensor, logarithms: Tensor, *, linear: bool = False) -> np.ndarray:
    """The shading that fits logarithms (N,) at the points, robustly."""
    if len(points) < _LEAST_POINTS:
        return np.zeros((4, 4))
    size, centre = float(points.std(0).max()), points[:, :3].mean(0).cpu().numpy()
    to_unit = np.linalg.inv(affine.from_parts(np.eye(3) * size, centre))
    unit = points.double() @ points.new_tensor(to_unit.T, dtype=torch.float64)
    rows, columns = (np.arange(4), np.full(4, 3)) if linear else np.triu_indices(4)
    design = torch.stack([unit[:, a] * unit[:, b] for a, b in zip(rows, columns, strict=True)], 1)
    wanted, weights = logarithms.double(), torch.ones_like(unit[:, 0])
    for _ in range(6):
        weighted = design.T * weights
        terms = torch.linalg.pinv(weighted @ design, rtol=1e-8, hermitian=True) @ (weighted @ wanted)
        residuals = (wanted - design @ terms).abs()
        weights = 1 / (1 + (residuals / (_OUTLIER * residuals.median() + 1e-6)) ** 2)
    shading = np.zeros((4, 4))
    shading[rows, columns] = terms.cpu().numpy()
    return pulled((shading + shading.T) / 2, to_unit)


def between(pair: Pair) -> tuple[np.ndarray, Tensor]:
    """The moving image's shading against the fixed one's, and points that are tissue in both."""
    a, b = pair.fixed[..., 0], pair.moving[..., 0]
    both = ~filters.dilate((a.minimum(b) < 2 * FOREGROUND) | (pair.region(0) < 0.5), 1)
    index, points = sample(both, pair.grid)
    return fit(points, (b.take(index) / a.take(index)).log()), points


def pulled(shading: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The shading whose gain at x is this one's at matrix·x."""
    return matrix.T @ shading @ matrix


def fold(shading: np.ndarray, points: Tensor) -> float:
    """The ratio of the highest gain to the lowest among the points, without the extremes."""
    low, high = _limits(shading, points, 0.01)
    return float(np.exp(high - low))


def gain(shading: np.ndarray, grid: Grid, points: Tensor) -> Tensor:
    """The gain on a grid, kept within the range that it has at the points."""
    form = pulled(shading, grid.affine).tolist()
    i, j, k = (torch.arange(n, dtype=torch.float32, device=points.device) for n in grid.shape)
    x = [i[:, None, None], j[:, None], k, k.new_ones(1)]
    plane = sum((form[a][b] * x[a] * x[b] for a in (0, 1, 3) for b in (0, 1, 3)), k.new_zeros(1))
    slope = 2 * (form[2][0] * x[0] + form[2][1] * x[1] + form[2][3])
    return (plane + (slope + form[2][2] * k) * k).clamp_(*_limits(shading, points, 0)).exp_()


def removed(scan: PreparedScan, name: str, shading: np.ndarray, fold: float) -> PreparedScan:
    """The scan with one channel divided by a gain of so many `fold`, at the same mean level."""
    channel = scan.channels[name]
    data, grid = channel.image.data, channel.image.grid
    index, points = sample(resample(scan.mask, grid).data >= 0.5, grid)
    even = data / gain(shading, grid, points)
    even *= data.take(index).sum() / even.take(index).sum()
    scan = replace(scan, channels=scan.channels | {name: replace(channel, image=Image(even, grid))})
    return scan.noting(f"{name}: a {fold:.1f}-fold shading that the other scans do not have was removed.")


def _limits(shading: np.ndarray, points: Tensor, share: float) -> tuple[float, float]:
    """Of the logarithm of the gain, without that share of the points at each end."""
    if not len(points):
        return 0.0, 0.0
    x = points.double()
    values = ((x @ x.new_tensor(shading)) * x).sum(1)
    return float(values.quantile(share)), float(values.quantile(1 - share))
