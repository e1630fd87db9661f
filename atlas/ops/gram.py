"""The Gram matrix from which affine registration computes its Gauss-Newton step."""

import numpy as np
import torch
from torch import Tensor

from atlas.ops import sampling
from atlas.ops.backend import array, use_kernels
from atlas.ops.cpu import gram as cpu

HIDDEN = -1e9  # marks unknown voxels: any interpolated value that involves one is far below zero


def alignment_gram(
    volume: Tensor, matrices: np.ndarray, points: Tensor, basis: Tensor, faint: float
) -> np.ndarray:
    """For each matrix (S, 4, 4), Σ r·rᵀ (S, 20, 20) over `points` (N, 4), which it maps to voxels.

    `volume` (X, Y, Z, 4) holds an intensity and its three derivatives. A row r is the point's `basis`
    (N, 7), the intensity, and each derivative times each coordinate. Points outside the volume are left
    out, unless the intensity at its edge is below `faint`. So are points beside a voxel that is `HIDDEN`.
    """
    if use_kernels(volume):
        out = np.empty((len(matrices), 20, 20))
        stack = array(sampling.thickened(volume))
        cpu.alignment_gram(
            stack,
            tuple(volume.shape[:3]),
            np.ascontiguousarray(matrices),
            array(points),
            array(basis),
            faint,
            out,
        )
        return out
    voxels = points @ points.new_tensor(matrices[:, :3]).mT
    values = sampling.linear(volume, voxels)
    seen = sampling.inside(voxels, volume.shape).maximum((values[..., 0] < faint).to(values.dtype))
    seen = seen * (values[..., 0] > cpu.LEAST)
    rates = (values[..., 1:, None] * points[:, None, :]).flatten(2)
    rows = torch.cat([basis.expand(len(matrices), -1, -1), values[..., :1], rates], 2) * seen[..., None]
    return (rows.mT @ rows).double().cpu().numpy()
