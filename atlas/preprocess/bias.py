"""Bias-field correction: against a reference with a quadratic model, or of one image alone with N4."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.ops import filters, sampling
from atlas.ops.masks import above, median, quantiles
from atlas.preprocess.sample import TAIL, sample_of
from atlas.registration.affine.interior import VOXEL, WHOLLY, Interior, InteriorFit
from atlas.registration.pair import FOREGROUND
from atlas.registration.scan import PreparedScan

# The ratio of the highest gain to the lowest. Clean scans reach 1.3, even against another site's atlas;
# real heads reach 1.5, and a ghost of three tenths 1.67.
CLEAR_BIAS = 1.7
_FEWEST_POINTS = 100  # ten for each degree of freedom of the quadratic
# The rounds of reweighting, and Cauchy's width in median residuals. An adult's large resection passes for a
# 3.7-fold bias field after one round, and a 1.5-fold one after six. Twice the width changes ratios by 0.02.
_ROUNDS, _CAUCHY = 6, 2.5
# Unevenness is smoothed over so many radii. Clean adults then have 0.10, fetuses and mice 0.03 to 0.04, and
# both adults and fetuses 0.27 or more under a tenfold bias field.
_SMOOTH, _MORE_UNEVEN = 0.3, 2
_N4_VOXELS = 48  # along the longest side. It is for speed alone, since a bias field is smooth.


@dataclass(frozen=True, eq=False)
class BiasField:
    """log gain = xᵀ·form·x at the homogeneous world position x, kept within the brain's `limits`."""

    form: np.ndarray  # (4, 4), symmetric
    limits: tuple[float, float]
    ratio: float  # of the highest gain to the lowest, without a hundredth of the brain at each end

    def gain(self, grid: Grid, device: torch.device) -> Tensor:
        """The factor (X, Y, Z) by which the bias field multiplies each voxel of `grid`."""
        form = (grid.affine.T @ self.form @ grid.affine).tolist()
        i, j, k = (torch.arange(n, dtype=torch.float32, device=device) for n in grid.shape)
        x = [i[:, None, None], j[:, None], k, k.new_ones(1)]
        plane = sum((form[a][b] * x[a] * x[b] for a in (0, 1, 3) for b in (0, 1, 3)), k.new_zeros(1))
        slope = 2 * (form[2][0] * x[0] + form[2][1] * x[1] + form[2][3])
        return (plane + (slope + form[2][2] * k) * k).clamp_(*self.limits).exp_()


def find_bias(scan: PreparedScan, fit: InteriorFit) -> dict[str, BiasField]:
    """By channel, the bias fields that the scan clearly has and the reference does not."""
    found = {}
    for name, channel in scan.channels.items():
        if not channel.keeps_units and name in fit.reference.channels:
            bias = measure_bias(fit, name)
            if bias is not None and bias.ratio > CLEAR_BIAS:
                found[name] = bias
    return found


def measure_bias(fit: InteriorFit, name: str) -> BiasField | None:
    """Fit a bias field to the ratio of a channel to the reference's. None if they share too little tissue."""
    ours, theirs = fit.reference.channels[name], fit.to_reference(fit.scan.channels[name])
    shared = above(fit.overlap, WHOLLY) & above(ours.minimum(theirs), FOREGROUND)
    index = sample_of(shared.nonzero())
    if len(index) < _FEWEST_POINTS:
        return None
    logarithms = (theirs[index.unbind(1)] / ours[index.unbind(1)]).log().cpu().numpy()
    points = affine.apply(fit.matrix, fit.reference.grid.world(index.cpu().numpy()))
    return _fitted(points, logarithms)


def is_more_uneven(scan: Interior, other: Interior) -> bool:
    """Whether a scan's smoothed level varies clearly more over the brain than another's."""
    a, b = (filters.gaussian(x.continued, _SMOOTH / VOXEL)[x.outline > 0.5].std() for x in (scan, other))
    return bool(a > _MORE_UNEVEN * b)


def without_bias(scan: PreparedScan, name: str, gain: Tensor) -> PreparedScan:
    """The scan with one channel divided by a gain on that channel's grid, at the same mean level."""
    channel = scan.channels[name]
    data, grid = channel.image.data, channel.image.grid
    brain, even = resample(scan.mask, grid).data, data / gain
    even *= (data * brain).sum() / (even * brain).sum()
    if channel is scan.first and not channel.stripped:  # the dark end may have passed for background
        scan = replace(scan, mask=Image(brain.maximum((even > 2 * FOREGROUND).float()), grid))
    return replace(scan, channels=scan.channels | {name: replace(channel, image=Image(even, grid))})


def n4_gain(image: Image, mask: Image) -> Tensor:
    """The gain that N4 finds (Tustison et al., N4ITK: improved N3 bias correction), at its defaults."""
    import SimpleITK as sitk

    factor = max(1, round(max(image.grid.shape) / _N4_VOXELS))
    brain = resample(mask, image.grid).data * (image.data > 0)
    share, total = (Image(x, image.grid).reduced(factor).numpy() for x in (brain, image.data * brain))
    inside = share > WHOLLY
    if not inside.any():
        return torch.ones_like(image.data)
    values = sitk.GetImageFromArray(np.where(inside, total / share.clip(WHOLLY), 1).squeeze())
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetNumberOfThreads(1)  # or the last bits would depend on the machine
    n4.SetNumberOfWorkUnits(1)
    n4.Execute(values, sitk.GetImageFromArray(inside.astype(np.uint8).squeeze()))
    logarithm = sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(values)).reshape(inside.shape)
    coarse = torch.from_numpy(logarithm.clip(logarithm[inside].min(), logarithm[inside].max()))
    return sampling.on_grid(coarse, image.grid.shape, np.diag([1 / factor] * 3 + [1])).exp_()


def _fitted(points: np.ndarray, logarithms: np.ndarray) -> BiasField:
    """The bias field that fits log gains at world points (N, 3), by least squares with Cauchy's weights."""
    to_unit = np.linalg.inv(affine.from_parts(np.eye(3) * points.std(0).max(), points.mean(0)))
    unit, (rows, columns) = np.c_[points, np.ones(len(points))] @ to_unit.T, np.triu_indices(4)
    design, weights = unit[:, rows] * unit[:, columns], np.ones(len(points))
    for _ in range(_ROUNDS):
        weighted = design.T * weights
        terms = np.linalg.pinv(weighted @ design, 1e-8, hermitian=True) @ (weighted @ logarithms)
        residuals = np.abs(logarithms - design @ terms)
        weights = 1 / (1 + (residuals / (_CAUCHY * median(residuals) + 1e-6)) ** 2)
    form = np.zeros((4, 4))
    form[rows, columns] = terms
    least, low, high, most = quantiles(design @ terms, [0, TAIL, 1 - TAIL, 1])
    form = to_unit.T @ (form + form.T) / 2 @ to_unit
    return BiasField(form, (least, most), float(np.exp(high - low)))
