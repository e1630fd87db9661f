"""The residuals that demons minimises: how much each of two images exceeds what the other predicts."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from atlas.ops import filters
from atlas.ops.backend import constant
from atlas.registration.similarity.measures import SIMILARITIES, SSD_SCALE

CONTRAST_SIGMA = 2.0  # voxels
CONTRAST_FLOOR = 0.05  # of tissue's intensity: variation below this is noise, and is not amplified
SPARSENESS = 0.05  # α of residual complexity
_SSD_SLOPE = 2 * SSD_SCALE  # the gradient of `ssd` per unit of difference; the others are scaled alike


def locally_normalised(image: Tensor) -> Tensor:
    """Subtract the local mean and divide by the local deviation, which removes a bias field."""
    detail = image - filters.gaussian(image, CONTRAST_SIGMA)
    return detail * (filters.gaussian(detail * detail, CONTRAST_SIGMA) + CONTRAST_FLOOR**2).rsqrt()


def residual_complexity(difference: Tensor) -> Tensor:
    """Σ log(1 + c²/α) over the difference's cosine transform c (Myronenko and Song).

    A smooth difference, such as a change of contrast, has few large coefficients and so costs little.
    """
    return torch.log1p(_cosine_transform(difference) ** 2 / SPARSENESS).sum()


def residuals(a: Tensor, b: Tensor, weight: Tensor, similarity: str) -> tuple[Tensor, Tensor]:
    """The measure's gradients in a and in b, in units of intensity: for `ssd`, a − b and b − a."""
    if similarity == "ssd":
        difference = weight * (a - b)
        return difference, -difference
    with torch.enable_grad():
        a, b = a.detach().requires_grad_(), b.detach().requires_grad_()
        if similarity == "rc":
            loss = residual_complexity(weight * (a - b)) * (SPARSENESS / 2)
        else:
            measure = SIMILARITIES[similarity]
            loss = (measure(a, b, weight) + measure(b, a, weight)) / (2 * _SSD_SLOPE)
        of_a, of_b = torch.autograd.grad(loss, (a, b))
    return of_a, of_b


def _cosine_transform(volume: Tensor) -> Tensor:
    for length in volume.shape:  # each pass moves the first axis to the end
        volume = torch.tensordot(volume, constant(_cosines(length), volume), ([0], [0]))
    return volume


@lru_cache(16)
def _cosines(length: int) -> np.ndarray:
    """The orthonormal DCT-II basis (positions, frequencies)."""
    basis = np.cos(np.outer(np.arange(length) + 0.5, np.arange(length)) * (np.pi / length))
    return basis / np.linalg.norm(basis, axis=0)
