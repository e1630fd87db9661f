"""Checks that a device computes what the CPU does, by a small trial of each kind of operation.

The CPU's answers are in float64, so they are more exact, and need no compiled kernel.
"""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from atlas.ops import filters, histogram, matching, sampling

TOLERANCE = 2e-5  # of a result's root mean square. float32 gives under 2e-6, and TF32 over 1e-4
_SHAPE = (12, 13, 14)

Trial = Callable[[Tensor, Tensor], Tensor]  # of an image (X, Y, Z) and a field (X, Y, Z, 3), both from 0 to 1


def _gradient(image: Tensor, field: Tensor) -> Tensor:
    with torch.enable_grad():
        image, field = image.clone().requires_grad_(), field.clone().requires_grad_()
        loss = sampling.linear(image, 10 * field).square().sum()
        to_image, to_field = torch.autograd.grad(loss, (image, field))
    return to_image + to_field.sum(-1)


TRIALS: dict[str, Trial] = {
    "linear interpolation": lambda image, field: sampling.linear(image, 10 * field),
    "matrix products": lambda image, field: image @ field[..., 0].mT,
    "cubic interpolation": lambda image, field: sampling.cubic(image, 10 * field),
    "gradients": _gradient,
    "smoothing": lambda image, _: filters.gaussian(image, 1.0),
    "flows": lambda _, field: sampling.exponential(field, 2),
    "Jacobians": lambda _, field: filters.determinant(field),
    "local moments": lambda image, field: torch.stack(matching.local_moments(image, field[..., 0])),
    "histograms": lambda image, field: histogram.joint_histogram(image, field[..., 0], field[..., 1], 8),
    "sorting and sums": lambda image, _: image.flatten().sort().values.cumsum(0),
    "linear algebra": lambda _, field: torch.linalg.pinv(field.reshape(-1, 3)),
}
BRIEF = ("linear interpolation", "matrix products")  # about twenty operations in all


def disagreement(device: torch.device, trials: Iterable[str] = TRIALS) -> str | None:
    """Return the name of the first trial whose result on `device` differs from the CPU's, or None."""
    for name in trials:
        found, expected = _outcome(name, device, torch.float32), _expected(name)
        if not np.linalg.norm(found - expected) <= TOLERANCE * np.linalg.norm(expected):  # NaN disagrees
            return name
    return None


@cache
def _expected(name: str) -> np.ndarray:
    return _outcome(name, torch.device("cpu"), torch.float64)


def _outcome(name: str, device: torch.device, dtype: torch.dtype) -> np.ndarray:
    values = np.random.default_rng(0).random((*_SHAPE, 4), np.float32)
    inputs = (torch.tensor(part, dtype=dtype, device=device) for part in (values[..., 0], values[..., 1:]))
    return TRIALS[name](*inputs).cpu().numpy()
