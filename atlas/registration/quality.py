"""How well a map fits, and how regular it is. `anatomy` is a boolean mask on its grid; distances are mm."""

from typing import Any

import torch
from torch import Tensor

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.ops import matching, sampling
from atlas.registration.pair import Pair
from atlas.registration.similarity.measures import local_correlation


def agreement(pair: Pair, velocity: Field, *, squared: bool = False, halved: bool = True) -> float:
    """The mean local correlation over the anatomy once registered, at half resolution if `halved`.

    `squared` suits different contrasts, whose correlation changes its sign from place to place.
    """
    pair = pair.reduced() if halved else pair
    region, moving = matching.Region.of(pair.region(0)), pair.moving[..., 0].contiguous()
    displacement = field.exp(velocity, squarings=1).on(pair.grid.coarser()).in_voxels()
    warped = matching.warp(moving, displacement, region, torch.zeros_like(moving))
    correlation = local_correlation(pair.fixed[..., 0], warped) ** (2 if squared else 1)
    return float((correlation * region.weight).sum() / region.weight.sum().clamp(min=1))


def folding(displacement: Field, anatomy: Tensor) -> dict[str, Any]:
    determinants = field.jacobian(displacement)[anatomy]
    return {
        "folded_voxels": int((determinants <= 0).sum()),
        "jacobian": {"min": float(determinants.min()), "max": float(determinants.max())},
    }


def inverse_error(forward: Field, inverse: Field, anatomy: Tensor) -> dict[str, float]:
    """The mean and largest round-trip error, over the points that `forward` maps into the inverse's grid."""
    shifts = forward.vectors[anatomy]
    points = sampling.transform_points(forward.grid.affine, anatomy.nonzero().float()) + shifts
    voxels = sampling.transform_points(inverse.grid.inverse, points)
    last = voxels.new_tensor(inverse.grid.shape) - 1
    kept = ((voxels > -0.01) & (voxels < last + 0.01)).all(-1)
    return _distances((shifts + sampling.linear(inverse.vectors, voxels))[kept])


def logarithm_error(velocity: Field, displacement: Field, anatomy: Tensor) -> dict[str, float]:
    """The mean and largest distance between exp(velocity) and the displacement that it should reproduce."""
    return _distances(displacement.plus(field.exp(velocity), -1).vectors[anatomy])


def _distances(vectors: Tensor) -> dict[str, float]:
    lengths = vectors.norm(dim=-1) if len(vectors) else vectors.new_zeros(1)
    return {"mean": float(lengths.mean()), "max": float(lengths.max())}
