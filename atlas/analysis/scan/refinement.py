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
        outside = ((1 - 2 * inside) * known * (0 if scan.is_head else log(_MASK_ODDS))).exp_()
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
    boxes, found = [patch.box for patch in patches], [patch.values for patch in patches]
    labelled = _total(found, boxes, shape)
    whole = np.maximum(brain, labelled)
    labelled /= whole + np.maximum(1 - whole, 0) * scan.outside.numpy() + 1e-12
    values, known = scan.values.numpy(), scan.known.numpy()
    knowns = [None] * len(boxes) if known.min() == 1 else [known[box] for box in boxes]
    priors = first = [_blurred(part, blur) for part in found] if blur.any() else found
    for done in range(_PASSES if blur.any() else 1):
        tissues = [
            _Tissue.of(values[box], seen, part, stride)
            for box, seen, part in zip(boxes, knowns, found, strict=True)
        ]
        alike = _alike(tissues) if blur.any() else np.eye(len(tissues))  # an edge travels only with blur
        if done and strength > 2:
            rows = zip(first, found, alike.diagonal().tolist(), strict=True)
            priors = [_relaxed(prior, part, blur, strength - 2, own) for prior, part, own in rows]
        variances = (alike @ [tissue.variance for tissue in tissues]).tolist()
        found = [
            tissue.posterior(prior, variance, min(strength, 1))
            for prior, tissue, variance in zip(priors, tissues, variances, strict=True)
        ]
        _scale_to(labelled, found, boxes)
    if blur.any():  # a wide prior no longer keeps noise out
        found = [_blurred(part, 0.6 * blur) for part in found]
        _scale_to(labelled, found, boxes)
    return {v: Patch(p.start, part) for v, p, part in zip(carried, patches, found, strict=True)}


def with_carried_volumes(
    refined: dict[int, Patch], carried: dict[int, Patch], shape: tuple[int, ...]
) -> dict[int, Patch]:
    """The `refined` probabilities on a grid of `shape`, scaled so that each label keeps its `carried` volume.

    Labels and voxels are scaled in turn (Sinkhorn's iteration). Volumes end within about 1% of their aim.
    """
    boxes, parts = [p.box for p in refined.values()], [p.values.copy() for p in refined.values()]
    total = _total([p.values for p in carried.values()], [p.box for p in carried.values()], shape)
    for _ in range(_PASSES):
        for index, part in zip(refined, parts, strict=True):
            part *= float(carried[index].values.sum()) / (float(part.sum()) + 1e-6)
        _scale_to(total, parts, boxes)
    return {v: Patch(p.start, part) for (v, p), part in zip(refined.items(), parts, strict=True)}


@dataclass(frozen=True, eq=False)
class _Tissue:
    """The Gaussian that one label's known values fit. Arrays cover the label's box."""

    level: float
    squares: np.ndarray  # of the residuals from a mean that varies smoothly about `level`
    known: np.ndarray | None  # None if everything is
    variance: float
    size: float

    @classmethod
    def of(cls, values: np.ndarray, known: np.ndarray | None, label: np.ndarray, stride: int) -> Self:
        residuals, weights = values.copy(), label if known is None else label * known
        size = _sum(weights) + 1e-6
        level = _sum(weights, residuals) / size
        residuals -= level
        near, mass = (filters.reduce(torch.from_numpy(x), stride) for x in (weights * residuals, weights))
        residuals -= filters.enlarge(near.div_(mass + 0.02), values.shape, stride).numpy()
        residuals *= residuals
        return cls(level, residuals, known, _sum(weights, residuals) / size + _LEAST_SPREAD**2, size)

    def posterior(self, prior: np.ndarray, variance: float, power: float) -> np.ndarray:
        """The `prior` times a power of the density of each known residual. It uses up `squares`."""
        density = self.squares
        density *= -0.5 / variance
        np.exp(density.clip(-20, 0, out=density), out=density)
        density += _STRAY * variance**0.5
        density **= power
        density *= variance ** (-power / 2)
        return np.multiply(
            density if self.known is None else (density - 1) * self.known + 1, prior, out=density
        )


def _alike(tissues: list[_Tissue]) -> np.ndarray:
    """In each row, the share that each label has among the voxels that look like one label's."""
    levels, variances, sizes = np.array([(t.level, t.variance, t.size) for t in tissues]).T
    shares = (
        np.exp(-(np.subtract.outer(levels, levels) ** 2) / np.minimum.outer(variances, variances)) * sizes
    )
    return shares / shares.sum(1, keepdims=True)


def _relaxed(
    prior: np.ndarray, found: np.ndarray, blur: np.ndarray, degree: float, distinct: float
) -> np.ndarray:
    """A label's prior, moved towards where it was `found`. As far as it is `distinct`, its volume follows."""
    change = _sum(found) / (_sum(prior) + 1e-6)
    return (prior + _GIVE * degree * (_blurred(found, blur) - prior)) * change ** (degree * distinct)


def _sum(*factors: np.ndarray) -> float:
    """The sum of the product of some volumes. It goes by planes, or a large sum would lose digits."""
    return sum(np.einsum(",".join(["ijk"] * len(factors)) + "->i", *factors).tolist())


def _blurred(part: np.ndarray, blur: np.ndarray) -> np.ndarray:
    return filters.gaussian(torch.from_numpy(part), blur).numpy()


def _total(parts: list[np.ndarray], boxes: list[tuple[slice, ...]], shape: tuple[int, ...]) -> np.ndarray:
    total = np.zeros(shape, np.float32)
    for part, box in zip(parts, boxes, strict=True):
        total[box] += part
    return total


def _scale_to(total: np.ndarray, parts: list[np.ndarray], boxes: list[tuple[slice, ...]]) -> None:
    factor = total / (_total(parts, boxes, total.shape) + 1e-12)
    for part, box in zip(parts, boxes, strict=True):
        part *= factor[box]


def _padded(patch: Patch, margin: np.ndarray, shape: tuple[int, ...]) -> Patch:
    if not margin.any():
        return patch
    before = np.minimum(margin, patch.start)
    after = np.minimum(margin, np.subtract(shape, patch.start) - patch.values.shape)
    return Patch(
        tuple((patch.start - before).tolist()), np.pad(patch.values, np.column_stack([before, after]))
    )
