"""Checks that a device computes what the CPU does, by a small trial of each kind of operation.

The CPU's answers are in float64, so they are more exact, and need no compiled kernel.
"""

from collections.abc import Callable, Iterable
from functools import cache
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from atlas.ops import backend, filters, histogram, matching, sampling, sums
from atlas.ops.labels import Ballot, Votes

TOLERANCE = 2e-5  # of a result's root mean square. float32 gives under 2e-6, and TF32 over 1e-4
_SHAPE = (12, 13, 14)
_OBLIQUE = np.array([[0.9, 0.3, -0.2, 0.41], [-0.3, 1.1, 0.1, 1.73], [0.2, -0.1, 0.8, -0.62], [0, 0, 0, 1]])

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


def _positions(image: Tensor, field: Tensor) -> Tensor:
    moved = sampling.transform_points(_OBLIQUE, sampling.positions(_SHAPE, _OBLIQUE, field, _OBLIQUE / 2))
    return moved * sampling.on_grid(image, _SHAPE, _OBLIQUE)[..., None]


def _resampling(image: Tensor, field: Tensor) -> Tensor:
    points = 16 * field - 2
    linear, cubic = (sampling.bounded_sampler(image, mode)(points) for mode in ("linear", "cubic"))
    return torch.stack([linear, cubic, sampling.inside(points, _SHAPE)])


def _forces(image: Tensor, field: Tensor) -> Tensor:
    region, force = matching.Region(field[..., 1], None), filters.reduce(field)
    a, b = matching.warp(image, force, region, torch.zeros_like(image)), field[..., 0]
    buffers = torch.zeros_like(image), torch.zeros_like(image)
    to_a, to_b = matching.correlation_gradients(a, b, 1e-2, region, buffers, signed=True)
    matching.add_difference(a, b, [(0.4, 0.3, 2), (0.6, 0.2, 1)], (0.1, 0.3, 1), region, (to_a, to_b))
    matching.add_force(a, b, to_a, to_b, region, force.zero_())
    return force


def _descent(_: Tensor, field: Tensor) -> Tensor:
    values, slope = field.clone(), field.clone()
    matching.add_penalty_gradient(values, 0.7, 0.2, 0.5, slope)
    matching.Adam(values, 2.0).step(slope, 1.0)
    return values


def _moments(image: Tensor, field: Tensor) -> Tensor:
    totals = field.movedim(3, 0).contiguous()
    sums.add_moments(image, field[..., 0], totals.unbind())
    return totals


def _votes(image: Tensor, field: Tensor) -> Tensor:
    votes, whole = Votes([1, 2, 3], _SHAPE, image.device), image.new_zeros((4, *_SHAPE))
    votes.flat = image.new_zeros(0)
    votes.add(Ballot((4 * image).int(), [1, 2, 3]), 10 * field, image)
    for value, start, patch in votes.patches():
        whole[value][tuple(map(slice, start, start + patch.shape))] = patch
    return whole


# Together these launch every fused kernel, so none is left to be compiled in the middle of a build.
FUSED: dict[str, Trial] = {
    "smoothing": TRIALS["smoothing"],
    "flows": TRIALS["flows"],
    "positions": _positions,
    "resampling": _resampling,
    "image forces": _forces,
    "steps of descent": _descent,
    "weighted sums": _moments,
    "label votes": _votes,
}


def choose_kernels(device: torch.device) -> str | None:
    """Switch the fused kernels on for this process, if on `device` they all agree with plain torch.

    Otherwise plain torch stays in use, and the result is a sentence that says why.
    """
    backend.FUSED = False
    if backend.PLAIN_TORCH:
        return "ATLAS_KERNELS=torch asks for plain torch."
    if device.type != "cuda":
        return "The fused kernels need an NVIDIA GPU."
    if not find_spec("triton"):
        return "The fused kernels need Triton, which is not installed."
    backend.FUSED, agree = True, False
    try:
        agree = (trial := disagreement(device, FUSED)) is None
    except Exception as error:  # from Triton, the C compiler, the assembler or the driver
        last_line = str(error).strip().rpartition("\n")[2].rstrip(".")
        return f"Triton cannot compile or run the fused kernels ({type(error).__name__}: {last_line})."
    finally:
        backend.FUSED = agree
    return None if agree else f"The fused kernels give other results than plain torch for {trial}."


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
    return (TRIALS | FUSED)[name](*inputs).cpu().numpy()
