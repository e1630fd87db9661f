"""Dissimilarities of two normalised images (X, Y, Z), as sums over voxels with a `weight` each.

All are differentiable, and scaled so that the same penalties suit each.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from atlas.ops.histogram import joint_histogram
from atlas.ops.matching import local_moments

VARIANCE_FLOOR = 3e-4  # below this local variance, a window is taken to be flat
SILNCC_SCALE, SSD_SCALE = 30.0, 6.0
MOST_BINS, BRIGHTEST = 64, 2.5  # the histogram reaches this many times the level of tissue


def overall_correlation(a: Tensor, b: Tensor) -> float:
    """Pearson's correlation of two vectors of intensities. It is 0 if either is constant."""
    a, b = a - a.mean(), b - b.mean()
    return float(a @ b / (a.norm() * b.norm()).clamp(min=1e-20))


def local_correlation(a: Tensor, b: Tensor, radius: int = 1) -> Tensor:
    """The correlation (X, Y, Z), with its sign, in the window around each voxel; 0 where either is flat."""
    var_a, var_b, covariance = local_moments(a, b, radius)
    return covariance * ((var_a + VARIANCE_FLOOR) * (var_b + VARIANCE_FLOOR)).rsqrt()


def lncc(fixed: Tensor, moving: Tensor, weight: Tensor) -> Tensor:
    """One minus the squared local correlation."""
    return (weight * (1 - local_correlation(fixed, moving) ** 2)).sum()


def silncc(fixed: Tensor, moving: Tensor, weight: Tensor) -> Tensor:
    """The fixed image's local variance that a linear fit of the moving image leaves (Grødem et al.).

    Unlike `lncc`, it gives little weight to flat, noisy windows.
    """
    var_fixed, var_moving, covariance = local_moments(fixed, moving)
    return SILNCC_SCALE * (weight * (var_fixed - covariance**2 / (var_moving + VARIANCE_FLOOR))).sum()


def ssd(fixed: Tensor, moving: Tensor, weight: Tensor) -> Tensor:
    return SSD_SCALE * (weight * (fixed - moving) ** 2).sum()


def nmi(fixed: Tensor, moving: Tensor, weight: Tensor) -> Tensor:
    """Two minus the normalised mutual information."""
    total = weight.sum().clamp(min=1)
    # Small images get fewer bins, so that they fill them.
    bins = min(MOST_BINS, max(16, round(weight.numel() ** (1 / 3) * 0.7)))
    joint = joint_histogram(fixed / BRIGHTEST, moving / BRIGHTEST, weight, bins) / total
    return (
        2 * total * (2 - (_entropy(joint.sum(0)) + _entropy(joint.sum(1))) / _entropy(joint).clamp(min=1e-6))
    )


def _entropy(probabilities: Tensor) -> Tensor:
    return -(probabilities * torch.log(probabilities + 1e-9)).sum()


SIMILARITIES: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "lncc": lncc,
    "silncc": silncc,
    "nmi": nmi,
    "ssd": ssd,
}
