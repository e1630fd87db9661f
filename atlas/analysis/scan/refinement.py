"""Labels that follow a scan: expectation-maximisation, with the carried probabilities as the prior.

Each label has a Gaussian intensity whose mean varies smoothly in space, which also absorbs a bias field.
Labels that look alike share their variance, or the narrower would swell across an edge that no image shows.

`strength` 0 changes nothing. Up to 1 it is the power of the likelihood in a single iteration. From 1 to 2
the prior is also blurred, by up to a hundredth of the brain's width, and there are several iterations, so
that edges can travel. From 2 to 3 the prior also follows their results, for anatomy unlike the atlas's.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import log
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from atlas.geometry.grid import Grid
from atlas.geometry.image import resample
from atlas.geometry.transform import Transform
from atlas.groupwise.template import Patch
from atlas.ops import filters, sampling
from atlas.registration.scan import PreparedScan

STRONGEST = 3.0
CANDIDATES = 3  # strengths that a build tries
MOST_TISSUES = 12  # labels: so few are tissues, which differ in intensity; more are parcels, which need not

_BLUR, _REACH = 0.01, 0.08  # of the brain's width: the most blur, and how far a label's mean is local
_LEAST_SPREAD, _STRAY = 0.03, 0.01  # in units of the level of tissue; the density of what fits no label
_MASK_ODDS = 30.0  # how much more a scan's own mask says of its outline than the atlas does
_PASSES = 4
_GIVE = 0.3  # the most of the prior that an iteration replaces by its own result


def is_tissues(labels: int) -> bool:
    return labels <= MOST_TISSUES


def default_strength(labels: int) -> float:
    return 2.0 if is_tissues(labels) else 0.5


def candidate_strengths(labels: int) -> list[float]:
    """The strengths that a build tries for a set of so many labels."""
    return np.linspace(0, 2 if is_tissues(labels) else 1, CANDIDATES).tolist()


def choose_strength(scores: Iterable[float], labels: int) -> float:
    """Choose a strength from the Dice that each of the `candidate_strengths` gave on a cohort's probes.

    A few scans say little, so the default stands unless it does harm or gives up much.
    """
    dice = dict(zip(candidate_strengths(labels), scores, strict=True))
    default, best = default_strength(labels), max(dice, key=lambda strength: dice[strength])
    if dice[best] < dice[0] + 0.002:
        return 0.0
    return default if dice[default] >= max(dice[0], dice[best] - 0.01) else best


@dataclass(frozen=True, eq=False)
class Evidence:
    """What refinement needs of a scan, on the grid of its labels and on the CPU."""

    values: Tensor
    known: Tensor
    outside: Tensor  # the factor on the odds that a voxel is no part of the brain
    grid: Grid

    @classmethod
    def of(cls, scan: PreparedScan, grid: Grid) -> Self:
        points = Transform().voxels(grid, scan.image.grid, scan.image.data.device)
        known = scan.coverage(points)
        values = sampling.linear(scan.image.data, points)
        inside = resample(scan.mask, grid).data
        if scan.first.assumed is not None:
            # Assumed fluid counts beside the known brain, or fluid would learn its intensity from the cortex.
            beside = filters.dilate(known * inside > 0.5, 2)
            known = known.maximum(sampling.linear(scan.first.assumed.data, points).round() * beside)
        outside = ((1 - 2 * inside) * log(_MASK_ODDS)).exp_().where((known > 0) & (not scan.is_head), 1.0)
        return cls(values.cpu(), known.cpu(), outside.cpu(), grid)


def refine(carried: dict[int, Patch], brain: np.ndarray, scan: Evidence, strength: float) -> dict[int, Patch]:
    """Refine the `carried` probabilities of one label set. `brain` is the carried probability of brain.

    Intensities only decide between labels. Whether a voxel has any is left to the atlas and the scan's mask.
    """
    if not strength or not carried:
        return carried
    grid, shape = scan.grid, scan.grid.shape
    width = 1.2 * (np.count_nonzero(brain >= 0.5) + 1) ** (1 / len(grid.axes))  # in voxels, as of a ball
    blur = np.clip(strength - 1, 0, 1) * _BLUR * width * grid.voxel_size / grid.spacing
    stride = max(3, round(_REACH * width))
    patches = [_padded(patch, np.ceil(2 * blur).astype(int), shape) for patch in carried.values()]
    boxes, found = [patch.box for patch in patches], [torch.from_numpy(patch.values) for patch in patches]
    labelled = _total(found, boxes, shape)
    whole = torch.from_numpy(brain).maximum(labelled)
    labelled /= whole + (1 - whole).clamp(min=0) * scan.outside + 1e-12
    priors = first = [filters.gaussian(part, blur) for part in found] if blur.any() else found
    for done in range(_PASSES if blur.any() else 1):
        tissues = [_Tissue.of(scan, box, part, stride) for part, box in zip(found, boxes, strict=True)]
        alike = _alike(tissues) if blur.any() else np.eye(len(tissues))  # an edge travels only with blur
        if done and strength > 2:
            rows = zip(first, found, alike.diagonal().tolist(), strict=True)
            priors = [_relaxed(prior, part, blur, strength - 2, own) for prior, part, own in rows]
        variances = (alike @ [tissue.variance for tissue in tissues]).tolist()
        found = [
            prior * _likelihood(scan.known[box], tissue.residuals, variance, min(strength, 1))
            for prior, tissue, variance, box in zip(priors, tissues, variances, boxes, strict=True)
        ]
        found = _scaled_to(labelled, found, boxes)
    if blur.any():  # a wide prior no longer keeps noise out
        found = _scaled_to(labelled, [filters.gaussian(part, 0.6 * blur) for part in found], boxes)
    return {v: Patch(p.start, part.numpy()) for v, p, part in zip(carried, patches, found, strict=True)}


def with_carried_volumes(
    refined: dict[int, Patch], carried: dict[int, Patch], shape: tuple[int, ...]
) -> dict[int, Patch]:
    """The `refined` probabilities on a grid of `shape`, scaled so that each label keeps its `carried` volume.

    Labels and voxels are scaled in turn (Sinkhorn's iteration). Volumes end within about 1% of their aim.
    """
    boxes, parts = (
        [patch.box for patch in refined.values()],
        [torch.tensor(p.values) for p in refined.values()],
    )
    total = _total(
        [torch.from_numpy(p.values) for p in carried.values()], [p.box for p in carried.values()], shape
    )
    for _ in range(_PASSES):
        for index, part in zip(refined, parts, strict=True):
            part.mul_(float(carried[index].values.sum()) / (float(part.sum()) + 1e-6))
        _scaled_to(total, parts, boxes)
    return {v: Patch(p.start, part.numpy()) for (v, p), part in zip(refined.items(), parts, strict=True)}


@dataclass(frozen=True, eq=False)
class _Tissue:
    """The Gaussian that one label's known values fit."""

    level: float
    residuals: Tensor  # within the label's box, from a mean that varies smoothly about `level`
    variance: float
    size: float

    @classmethod
    def of(cls, scan: Evidence, box: tuple[slice, ...], label: Tensor, stride: int) -> Self:
        values, weights = scan.values[box], label * scan.known[box]
        size = float(weights.sum()) + 1e-6
        level = float((weights * values).sum()) / size
        residuals = values - level
        near, mass = (filters.reduce(x, stride) for x in (weights * residuals, weights))
        residuals -= filters.enlarge(near / (mass + 0.02), values.shape, stride)
        return cls(
            level, residuals, float((weights * residuals.square()).sum()) / size + _LEAST_SPREAD**2, size
        )


def _alike(tissues: list[_Tissue]) -> np.ndarray:
    """In each row, the share that each label has among the voxels that look like one label's."""
    levels, variances, sizes = np.array([(t.level, t.variance, t.size) for t in tissues]).T
    shares = (
        np.exp(-(np.subtract.outer(levels, levels) ** 2) / np.minimum.outer(variances, variances)) * sizes
    )
    return shares / shares.sum(1, keepdims=True)


def _relaxed(prior: Tensor, found: Tensor, blur: np.ndarray, degree: float, distinct: float) -> Tensor:
    """A label's prior, moved towards where it was `found`. As far as it is `distinct`, its volume follows."""
    change = float(found.sum()) / (float(prior.sum()) + 1e-6)
    return prior.lerp(filters.gaussian(found, blur), _GIVE * degree).mul_(change ** (degree * distinct))


def _likelihood(known: Tensor, residuals: Tensor, variance: float, power: float) -> Tensor:
    """A power of the density of each known residual, and 1 elsewhere."""
    density = (
        residuals.square().mul_(-0.5 / variance).clamp_(min=-20).exp_().mul_(variance**-0.5).add_(_STRAY)
    )
    return density.pow_(power).sub_(1).mul_(known).add_(1)


def _total(parts: list[Tensor], boxes: list[tuple[slice, ...]], shape: tuple[int, ...]) -> Tensor:
    total = torch.zeros(shape)
    for part, box in zip(parts, boxes, strict=True):
        total[box] += part
    return total


def _scaled_to(total: Tensor, parts: list[Tensor], boxes: list[tuple[slice, ...]]) -> list[Tensor]:
    factor = total / _total(parts, boxes, total.shape).add_(1e-12)
    return [part.mul_(factor[box]) for part, box in zip(parts, boxes, strict=True)]


def _padded(patch: Patch, margin: np.ndarray, shape: tuple[int, ...]) -> Patch:
    before = np.minimum(margin, patch.start)
    after = np.minimum(margin, np.subtract(shape, patch.start) - patch.values.shape)
    widths = np.column_stack([before, after])[::-1].ravel().tolist()
    return Patch(
        tuple((patch.start - before).tolist()), functional.pad(torch.from_numpy(patch.values), widths).numpy()
    )
