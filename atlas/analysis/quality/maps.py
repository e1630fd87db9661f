"""The soundness of an atlas's maps at one age: bias, folding, inverses, and consistency over age."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from atlas.geometry import field
from atlas.geometry.field import Field, weighted_sum
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.groupwise.placement import Placement
from atlas.ops import filters, sampling


def brain_points(brain: Tensor, grid: Grid) -> Tensor:
    """World positions (N, 3) of the voxels of a boolean mask."""
    return sampling.transform_points(grid.affine, brain.nonzero().float())


def carry(transform: Transform, points: Tensor) -> Tensor:
    """World points (N, 3) through a transform."""
    moved = sampling.transform_points(transform.before, points)
    if transform.displacement is not None:
        moved = moved + _vectors_at(transform.displacement, moved)
    return sampling.transform_points(transform.after, moved)


def values_at(image: Image, points: Tensor) -> Tensor:
    return sampling.linear(image.data, sampling.transform_points(image.grid.inverse, points))


def root_mean_square(vectors: Tensor) -> float:
    """The root mean square of the lengths of vectors (N, 3)."""
    return float(vectors.square().sum(-1).mean().sqrt())


def own_velocity(placement: Placement, growth: Growth, age: float, points: Tensor) -> Tensor:
    """A scan's velocity (N, 3) at the anatomy of real `points` at `age`, in that age's mm."""
    size = growth.size(age)
    there = carry(Transform(displacement=growth.flow(age, placement.age), before=np.linalg.inv(size)), points)
    return _vectors_at(placement.velocity, there) @ points.new_tensor(size[:3, :3].T)


def map_figures(
    scans: Iterable[tuple[Placement, float, float]], growth: Growth, age: float, brain: Tensor, grid: Grid
) -> dict[str, float]:
    """Bias, folding and inverse error of the maps at `age`. Each scan has a weight and a shape weight."""
    points = brain_points(brain, grid)
    bias, rows, weights = torch.zeros_like(points), [], []
    for placement, weight, shape_weight in scans:
        velocity = own_velocity(placement, growth, age, points)
        bias += shape_weight * velocity
        forward, inverse = placement.to_atlas(growth, age), placement.from_atlas(growth, age)
        errors = ((carry(inverse, carry(forward, points)) - points) / grid.voxel_size).norm(dim=-1)
        affine = float(np.linalg.det(forward.after @ forward.before))
        jacobian = field.jacobian(forward.dense(grid))[brain] / affine
        folded = (jacobian <= 0).float().mean()
        rows.append(
            [root_mean_square(velocity), *map(float, (folded, jacobian.min(), errors.mean(), errors.max()))]
        )
        weights.append(weight)
    deformations, folds, least, mean_errors, max_errors = np.array(rows).T
    return {
        "deformation_mm": float(np.average(deformations, weights=weights)),
        "bias_mm": root_mean_square(bias),
        "folded_fraction": float(folds.mean()),
        "min_jacobian": float(least.min()),
        "inverse_error_voxels": float(np.average(mean_errors, weights=weights)),
        "max_inverse_error_voxels": float(max_errors.max()),
    }


def path_disagreement(
    here: Placement, there: Placement, growth: Growth, ages: tuple[float, float], points: Tensor
) -> float:
    """The mean gap, in the scan's mm, between its map from one age and its map by way of another."""
    direct = carry(here.to_atlas(growth, ages[0]), points)
    indirect = carry(there.to_atlas(growth, ages[1]), carry(growth.transform(*ages), points))
    return float((direct - indirect).norm(dim=-1).mean())


def roughness(
    images: Sequence[Image], growth: Growth, ages: Sequence[float], points: Tensor
) -> dict[str, float]:
    """How far the middle of three templates lies from the straight line between the others.

    Intensities are read along each point's path of growth, relative to the middle template's spread.
    All three are smoothed, or else the blur of interpolating the outer two would be most of the figure.
    """
    share = (ages[1] - ages[0]) / (ages[2] - ages[0])
    before, after = (carry(growth.transform(ages[1], age), points) for age in (ages[0], ages[2]))
    smoothed = (Image(filters.gaussian(image.data, 1.0), image.grid) for image in images)
    first, middle, last = map(values_at, smoothed, (before, points, after))
    departure = (middle - first.lerp(last, share)).square().mean().sqrt()
    return {
        "shape_roughness_mm": root_mean_square(points - before.lerp(after, share)),
        "intensity_roughness": float(departure / middle.std().clamp(min=1e-20)),
    }


def growth_rate(growth: Growth, knot: int) -> Image:
    """The change of log volume per unit of age at a knot, in normalised space, from the steps beside it.

    A step changes log volume at the rate of its velocity's divergence, plus that of the size.
    """
    first, last = max(knot - 1, 0), min(knot + 1, len(growth.knots) - 1)
    velocity = weighted_sum((1.0, growth.steps[step]) for step in range(first, last))
    voxels = velocity.in_voxels()
    slopes = [filters.derivative(voxels[..., axis].contiguous(), axis) for axis in range(3)]
    change = sum(slopes[1:], slopes[0]) + float(
        np.trace(growth.log_stretches[last] - growth.log_stretches[first])
    )
    return Image(change / (growth.knots[last] - growth.knots[first]), velocity.grid)


def _vectors_at(vectors: Field, points: Tensor) -> Tensor:
    return values_at(Image(vectors.vectors, vectors.grid), points)
