"""The signs by which a registered scan is judged. They are measured alike for new scans and for members.

The comparison with the template is made on a coarse grid, so that every build can afford it.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor

from atlas.analysis.quality import maps
from atlas.analysis.scan.acquisition import Acquisition
from atlas.analysis.scan.regions import coarsened, matched, outlying_patches, outlying_regions
from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box, resample, sample
from atlas.geometry.transform import Transform
from atlas.groupwise.warp import bounded_jacobian
from atlas.ops import filters, sampling
from atlas.ops.masks import as_floats, median, quantiles, selected
from atlas.preprocess.outline import Disagreement
from atlas.registration.affine.search import align_images
from atlas.registration.intensity import normalise
from atlas.registration.scan import PreparedScan
from atlas.registration.similarity.measures import local_correlation, overall_correlation

_VOXELS = 60_000  # about as many as a brain is given
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True, eq=False)
class Target:
    """A template on the coarse grid on which signs are measured, normalised as a scan is."""

    values: np.ndarray
    brain: np.ndarray
    grid: Grid
    mirror: np.ndarray | None  # the world map (4, 4) that swaps its hemispheres; a region has none

    @classmethod
    def of(cls, template: Image, brain: np.ndarray, *, is_region: bool) -> Self:
        """From one channel of a template in any units, and the probability of brain on its grid."""
        grid, inside, device = template.grid, brain >= brain.max() / 2, template.data.device
        mask = Image.of(inside, grid, device)
        first, last = bounding_box(mask.data > 0)
        factor = max(1.0, (np.count_nonzero(inside) / _VOXELS) ** (1 / len(grid.axes)))
        corners = grid.region(first, last - first + 1).corners()
        coarse = Grid.around(corners.min(0), corners.max(0), grid.spacing * factor, grid.world(first))
        image = Image.of(normalise(template.numpy(), inside).data, grid, device)
        kept = resample(mask, coarse).data > 0.5
        image = Image(resample(image.smoothed_for(coarse.voxel_size), coarse).data * kept, coarse)
        return cls(image.numpy(), kept.cpu().numpy(), coarse, None if is_region else _mirror(image))


@dataclass(frozen=True)
class Signs:
    """What is measured of one registered scan. The verdict sets a limit to most of these."""

    correlation: float  # the mean local correlation with the template
    contrast: float  # the correlation with the template over the whole interior
    unexplained: float  # the share of the brain whose intensity the template does not explain
    rim: float  # the mean log-Jacobian of the brain's outer layers, less that of its core
    asymmetry: float  # the log ratio of a region's Jacobian to its mirror image's, where that is largest
    deformation: float  # the root mean square of the displacement, in mm
    distortion: float  # the log ratio of the longest stretch to the shortest, in the affine nearest the map
    profile: tuple[float, ...]  # the shape of its histogram, from `intensity_profile`
    acquisition: Acquisition
    is_repaired: bool  # in its outline
    # These need more than a template, and are added by the caller.
    size: float = 0.0  # the log ratio of its volume to the usual one for its age and covariates
    outline: Disagreement = Disagreement()  # noqa: RUF009, as it is frozen
    missing: dict[str, float] = field(default_factory=dict)  # structures like fluid, in times the limit


@dataclass(frozen=True, eq=False)
class PoorRegions:
    """Where a scan does not fit, on the grid of a `Target`."""

    poor: Image  # how far the regional correlation lies below the scan's own median
    unexplained: Image  # 1 or 0
    outlying: Image  # the part of that which was found in the scan's space, where it still has its size
    lopsided: Image  # the log ratio of each region's Jacobian to its mirror image's
    brain: Image  # the template's

    def shown(self) -> Image:
        """Both in one map, from 0 to 1."""
        return Image((2 * self.poor.data).clamp(max=1).maximum(self.unexplained.data), self.poor.grid)


def measure_signs(
    scan: PreparedScan,
    forward: Transform,
    inverse: Transform,
    target: Target,
    share: float = 0,
    acquisition: Acquisition | None = None,
) -> tuple[Signs, PoorRegions]:
    """Compare a scan with a template. `forward` leads from the template into the scan, and `inverse` back.

    `share` is a member's weight in the template. It is taken out, so that no scan is compared with itself.
    The scan's `acquisition` may have been measured already.
    """
    grid, image = target.grid, scan.image
    template, brain = image.data.new_tensor(target.values), image.data.new_tensor(target.brain) > 0
    matrix = forward.after @ forward.before
    size = grid.moved(matrix).voxel_size
    voxels = forward.voxels(grid, image.grid, image.data.device)
    warped = sample(image.smoothed_for(size).data, voxels) * sampling.inside(voxels, image.grid.shape) * brain
    seen = brain & (scan.coverage(voxels) > 0)
    if 0 < share < 0.9:
        template = (template - share * warped) / (1 - share)
    seen_or_all = seen if seen.any() else brain
    inner = _interior(seen_or_all)
    local = local_correlation(template, warped)
    regional = filters.regional_mean(local, inner, 2.5)
    typical = median(selected(regional, inner).cpu().numpy())

    own = coarsened(image, size)
    expected = matched(template, warped, inner)
    patches = outlying_patches(expected, warped, inner)
    regions, outlying = _regions(scan, own, Image(template, grid), Image(seen_or_all.float(), grid), inverse)

    points = maps.brain_points(brain, grid)
    landed, logarithms = maps.carry(forward, points), _log_jacobians(forward, grid, points.device)
    ratios, compared = _side_ratios(logarithms, seen_or_all, target)
    signs = Signs(
        correlation=float(selected(local, inner).mean()),
        contrast=overall_correlation(selected(template, inner), selected(warped, inner)),
        unexplained=max(float(patches.sum() / brain.sum()), outlying),
        rim=0.0 if scan.is_region else _rim(logarithms, brain),
        asymmetry=quantiles(selected(ratios, compared).cpu().numpy(), [0.99])[0] if compared.any() else 0.0,
        deformation=maps.root_mean_square(maps.carry(Transform(np.linalg.inv(matrix)), landed) - points),
        distortion=_distortion(points, landed, len(grid.axes)),
        profile=intensity_profile(image, scan.mask),
        acquisition=acquisition or Acquisition.of(scan),
        is_repaired="outline" in scan.repair_keys,
    )
    unexplained = patches | (resample(regions, grid, forward).data > 0) if outlying else patches
    return signs, PoorRegions(
        Image((typical - regional).clamp(min=0) * inner, grid),
        Image(unexplained.float(), grid),
        regions,
        Image(ratios * compared, grid),
        Image(brain.float(), grid),
    )


def intensity_profile(scan: Image, mask: Image) -> tuple[float, ...]:
    """The shape of the brain's histogram: five percentiles, in standard deviations from its mean."""
    sparse = mask.grid.coarser(max(1, round((mask.data.numel() / _VOXELS) ** (1 / len(mask.grid.axes)))))
    values = resample(scan, sparse).numpy()[resample(mask, sparse).numpy() > 0.5]
    if not values.size:
        return (0.0,) * len(_QUANTILES)
    low, high = quantiles(values, [0.005, 0.995])
    values = np.clip(values, low, high)
    return tuple(
        ((np.array(quantiles(values, _QUANTILES)) - values.mean()) / max(values.std(), 1e-6)).tolist()
    )


def _mirror(template: Image) -> np.ndarray:
    """The reflection that maps a template best onto itself, whatever its pose."""
    direction = template.grid.affine[:3, template.grid.axes[0]]
    flip = affine.from_parts(np.eye(3) - 2 * np.outer(direction, direction) / (direction @ direction))
    return flip @ align_images(template, Image(template.data, template.grid.moved(flip)), rigid=True)


def _interior(brain: Tensor) -> Tensor:
    """A mask without its outermost voxels, where any two brains correlate because both end there."""
    interior = filters.interior(as_floats(brain))
    return interior if interior.any() else brain


def _regions(
    scan: PreparedScan, own: Image, template: Image, seen: Image, inverse: Transform
) -> tuple[Image, float]:
    """The `outlying_regions` of a scan on its coarse grid `own`, and their share of the brain's interior."""
    voxels = inverse.voxels(own.grid, template.grid, own.data.device)
    within = sampling.inside(voxels, template.grid.shape)
    expected, brain = (sample(image.data, voxels) * within for image in (template, seen))
    inner = filters.interior((resample(scan.mask, own.grid).data * brain > 0.5).float())
    found = outlying_regions(expected, own.data, inner) if inner.any() else inner
    return Image(found.float(), own.grid), float(found.sum() / inner.sum().clamp(min=1))


def _log_jacobians(forward: Transform, grid: Grid, device: torch.device) -> Tensor:
    """Of the map's deformation alone, on `grid`."""
    if forward.displacement is None:
        return torch.zeros(grid.shape, dtype=torch.float32, device=device)
    logarithms = Image(bounded_jacobian(forward.displacement).log(), forward.displacement.grid)
    return resample(logarithms, grid, Transform(forward.before)).data


def _rim(log_jacobians: Tensor, brain: Tensor) -> float:
    core = _interior(_interior(brain))
    shell = brain & ~core
    return (
        float(selected(log_jacobians, shell).mean() - selected(log_jacobians, core).mean())
        if shell.any()
        else 0.0
    )


def _side_ratios(log_jacobians: Tensor, seen: Tensor, target: Target) -> tuple[Tensor, Tensor]:
    """The log ratio of regional volumes between the sides, and the mask in which both are `seen`."""
    if target.mirror is None:
        return torch.zeros_like(log_jacobians), torch.zeros_like(seen)
    sizes = filters.regional_mean(log_jacobians.exp(), seen, 4.0).clamp(min=1e-3).log()
    other, also_seen = (
        resample(Image(volume, target.grid), target.grid, Transform(target.mirror)).data
        for volume in (sizes, seen.float())
    )
    return sizes - other, seen & (also_seen > 0.5)


def _distortion(points: Tensor, landed: Tensor, dimensions: int) -> float:
    """The log ratio of the longest stretch to the shortest, in the affine that best maps points (N, 3)."""
    start, end = (x.cpu().numpy()[::7].astype(float) for x in (points, landed))
    linear = np.linalg.lstsq(start - start.mean(0), end - end.mean(0), rcond=1e-4)[0]
    stretches = np.linalg.svd(linear, compute_uv=False)[:dimensions].clip(1e-6)
    return float(np.log(stretches[0] / stretches[-1]))
