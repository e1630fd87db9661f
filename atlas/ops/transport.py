"""Transport of forces along a map. Fields are (X, Y, Z, 3), in units of their lattice's spacing."""

import torch
from torch import Tensor

from atlas.ops import filters, sampling
from atlas.ops.backend import array, use_kernels
from atlas.ops.cpu import transport as cpu

LEAST_JACOBIAN = 0.05  # keeps the force finite where a map nearly folds


def add_pushed(force: Tensor, displacement: Tensor, out: Tensor) -> None:
    """Push `force` forward through the map φ, preserving the work that it does, and add it to `out`.

    That is Dφ⁻ᵀ·force(x), distributed linearly over the lattice points around φ(x).
    """
    if use_kernels(force) and min(force.shape) > 1:
        cpu.push(array(force), array(displacement), LEAST_JACOBIAN, out.numpy())
        return
    unit = torch.eye(3, dtype=force.dtype, device=force.device)
    a, b, c = (filters.derivative(displacement, axis) + unit[axis] for axis in range(3))
    cofactors = torch.stack([torch.linalg.cross(*edges) for edges in ((b, c), (c, a), (a, b))], -2)
    determinant = (a * cofactors[..., 0, :]).sum(-1, keepdim=True).clamp(min=LEAST_JACOBIAN)
    moved = (cofactors * force[..., None]).sum(-2) / determinant
    with torch.enable_grad():  # splatting is the adjoint of interpolation
        probe = torch.zeros_like(force, requires_grad=True)
        values = sampling.linear(probe, sampling.identity(force.shape, force) + displacement)
        out += torch.autograd.grad(values, probe, moved)[0]
