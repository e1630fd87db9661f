"""Cubic B-spline interpolation of a volume, with exact derivatives at every position."""

from functools import lru_cache
from itertools import product

import numpy as np
import scipy  # its subpackages load on first use
import torch
from torch import Tensor

from atlas.ops import filters, sampling
from atlas.ops.backend import array, use_kernels
from atlas.ops.cpu import interpolant as cpu

_REACH = 8  # voxels; beyond it, a voxel's share in a coefficient is under 1e-4


def coefficients(volume: Tensor) -> Tensor:
    """Return the spline coefficients (X + 2, Y + 2, Z + 2) of a volume, extended by its edge values."""
    return filters.separable(volume, [_prefilter(length) for length in volume.shape])


def add_mismatch_force(spline: Tensor, points: Tensor, image: Tensor, weight: Tensor, out: Tensor) -> None:
    """Add weight·(S − image)·∇S, for the spline S at `points` (..., 3), to the lattice around each point.

    That is the gradient of ½ Σ weight·(S(point) − image)² with respect to a displacement of the points, in
    voxels, that is interpolated linearly from the lattice `out`. The lattice holds every second voxel.
    `spline` is a result of `coefficients`. A point outside the volume counts as the nearest one inside.
    """
    if use_kernels(spline) and min(spline.shape) > 3:
        flat = array(points).reshape(-1, 3), array(image).ravel(), array(weight).ravel()
        cpu.add_mismatch_force(array(spline), *flat, out.numpy())
        return
    inside = torch.stack([points[..., axis].clamp(0, n - 3) for axis, n in enumerate(spline.shape)], -1)
    values, slopes = _values_and_slopes(spline, inside)
    with torch.enable_grad():  # splatting is the adjoint of interpolation
        probe = torch.zeros_like(out, requires_grad=True)
        shifts = sampling.linear(probe, inside / 2)
        out += torch.autograd.grad(shifts, probe, slopes * (weight * (values - image))[..., None])[0]


def _values_and_slopes(spline: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    taps = [_taps(points[..., axis], length - 2) for axis, length in enumerate(spline.shape)]
    values, slopes = torch.zeros_like(points[..., 0]), torch.zeros_like(points)
    for (i, wx, dx), (j, wy, dy), (k, wz, dz) in product(*taps):
        near = spline[i, j, k]
        values += near * wx * wy * wz
        slopes += near[..., None] * torch.stack([dx * wy * wz, wx * dy * wz, wx * wy * dz], -1)
    return values, slopes


def _taps(positions: Tensor, length: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Return, along one axis, each nearby coefficient's index and its weights in the value and the slope."""
    if length == 1:
        return [(positions.long(), torch.ones_like(positions), torch.zeros_like(positions))]
    cell = positions.floor().clamp(max=length - 2)
    t, s = positions - cell, 1 - (positions - cell)
    weights = s**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 / 6
    slopes = -s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2
    return [(cell.long() + n, weights[n], slopes[n]) for n in range(4)]


@lru_cache(64)
def _prefilter(length: int) -> filters.Band:
    continued = np.pad(np.eye(length), ((1 + _REACH,) * 2, (0, 0)), "edge")
    matrix = scipy.ndimage.spline_filter1d(continued, axis=0)[_REACH:-_REACH]
    matrix *= np.abs(np.arange(-1, length + 1)[:, None] - np.arange(length)) <= _REACH
    return filters.Band(matrix / matrix.sum(1, keepdims=True))
