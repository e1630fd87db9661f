"""The signs by which a registered scan is judged. They are measured alike for new scans and for members.

The comparison with the template is made on a coarse grid, so that every build can afford it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from atlas.analysis.quality import maps
from atlas.analysis.scan.acquisition import Acquisition
from atlas.geometry import field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box, resample
from atlas.geometry.transform import Transform
from atlas.ops import filters
from atlas.registration.intensity import normalise
from atlas.registration.scan import PreparedScan
from atlas.registration.similarity.measures import local_correlation, overall_correlation

_VOXELS = 60_000  # about as many as a brain is given
_PERCENTILES = (5, 25, 50, 75, 95)


@dataclass(frozen=True, eq=False)
class Target:
    """A template at the resolution at which fits are measured, on the scans' scale of intensity."""

    values: np.ndarray
    brain: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, template: Image, brain: np.ndarray) -> Self:
        """From one channel of a template in any units, and the probability of brain on its grid."""
        grid, inside, device = template.grid, brain >= brain.max() / 2, template.data.device
        mask = Image.of(inside, grid, device)
        first, last = bounding_box(mask.data > 0)
        factor = max(1.0, (np.count_nonzero(inside) / _VOXELS) ** (1 / len(grid.axes)))
        coarse = Grid.around(grid.world(first), grid.world(last), grid.spacing * factor, grid.world(first))
        image = Image.of(normalise(template.numpy(), inside).data, grid, device)
        image = resample(image.smoothed_for(coarse.voxel_size), coarse)
        inside = resample(mask, coarse).numpy() > 0.5
        return cls(image.numpy() * inside, inside, coarse)


@dataclass(frozen=True)
class Signs:
    correlation: float  # the mean local correlation with the template
    typical: float  # the median of that over regions, which a local flaw does not move
    contrast: float  # the correlation with it over the whole interior
    unexplained: float  # the share of the brain with an intensity that the template has nowhere near it
    unseen: float  # the share of the brain that the scan does not show
    rim: float  # the mean log-Jacobian of the brain's outer layers, less that of its core
    detail: float  # the strength of its fine detail, in times the template's
    deformation: float  # the root mean square of the displacement, in mm
    distortion: float  # the logarithm of the ratio of the affine's longest stretch to its shortest
    profile: tuple[float, ...]  # of its intensities, which no registration can disguise
    acquisition: Acquisition


@dataclass(frozen=True, eq=False)
class Misfits:
    """Where a scan does not fit, on the grid of a `Target`."""

    poor: Image  # how far the regional correlation lies below the scan's own usual one
    unexplained: Image  # 1 or 0

    def shown(self) -> Image:
        """Both in one map, from 0 to 1."""
        return Image((2 * self.poor.data).clamp(max=1).maximum(self.unexplained.data), self.poor.grid)


def measure_signs(
    scan: PreparedScan, forward: Transform, target: Target, share: float = 0
) -> tuple[Signs, Misfits]:
    """`forward` leads from the template's real space into the scan.

    `share` is a member's weight in the template, which is taken out so that it cannot flatter itself.
    """
    grid, image = target.grid, scan.image
    template, brain = image.data.new_tensor(target.values), image.data.new_tensor(target.brain) > 0
    warped = resample(image.smoothed_for(grid.voxel_size), grid, forward).data * brain
    seen = brain & (scan.coverage(forward.voxels(grid, image.grid, image.data.device)) > 0)
    if 0 < share < 0.9:
        template = (template - share * warped) / (1 - share)
    inner = _interior(seen if seen.any() else brain)
    local = local_correlation(template, warped)
    regional = _regional(local, inner, 2.5)
    typical = float(regional[inner].median())
    poor = (typical - regional).clamp(min=0) * inner
    expected = _matched(template, warped, inner)
    unexplained = _unexplained(expected, warped, inner)
    edges = [float((x - _regional(x, inner, 1.0))[inner].std()) for x in (warped, expected)]
    points = maps.brain_points(brain, grid)
    matrix = forward.after @ forward.before
    shifts = (
        maps.carry(
            Transform(np.linalg.inv(matrix) @ forward.after, forward.displacement, forward.before), points
        )
        - points
    )
    stretches = np.linalg.svd(matrix[:3, :3] @ _plane(grid), compute_uv=False)
    logarithms = _log_jacobians(forward, points)
    shell = ~_interior(_interior(brain))[brain]
    signs = Signs(
        correlation=float(local[inner].mean()),
        typical=typical,
        contrast=overall_correlation(template[inner], warped[inner]),
        unexplained=float(unexplained.sum() / brain.sum()),
        unseen=float(1 - seen.sum() / brain.sum()),
        rim=float((logarithms[shell].mean() - logarithms[~shell].mean()).nan_to_num()),
        detail=edges[0] / max(edges[1], 1e-6),
        deformation=maps.root_mean_square(shifts),
        distortion=float(np.log(stretches.max() / stretches.min())),
        profile=intensity_profile(image, scan.mask),
        acquisition=Acquisition.of(scan),
    )
    return signs, Misfits(Image(poor, grid), Image(unexplained.float(), grid))


def intensity_profile(scan: Image, mask: Image) -> tuple[float, ...]:
    """The shape of the brain's histogram: five percentiles, in standard deviations from its mean."""
    sparse = mask.grid.coarser(max(1, round((mask.data.numel() / _VOXELS) ** (1 / len(mask.grid.axes)))))
    values = resample(scan, sparse).numpy()[resample(mask, sparse).numpy() > 0.5]
    if not values.size:
        return (0.0,) * len(_PERCENTILES)
    values = np.clip(values, *np.percentile(values, [0.5, 99.5]))
    return tuple(((np.percentile(values, _PERCENTILES) - values.mean()) / max(values.std(), 1e-6)).tolist())


def _plane(grid: Grid) -> np.ndarray:
    return np.eye(3)[:, list(grid.axes)]


def _interior(brain: Tensor) -> Tensor:
    """Without the rim, where any two brains correlate because both end there."""
    interior = filters.interior(brain.float())
    return interior if interior.any() else brain


def _regional(values: Tensor, region: Tensor, sigma: float) -> Tensor:
    return filters.gaussian(values * region, sigma) / filters.gaussian(region.float(), sigma).clamp(min=1e-6)


def _matched(template: Tensor, warped: Tensor, inner: Tensor) -> Tensor:
    """The template with the scan's contrast: the same median, and the same range between its deciles."""
    (a, b, c), (x, y, z) = (np.percentile(v[inner].cpu().numpy(), [10, 50, 90]) for v in (template, warped))
    return (template - b) * float((z - x) / max(c - a, 1e-6)) + y


def _unexplained(expected: Tensor, warped: Tensor, inner: Tensor) -> Tensor:
    """The patches of a scan that are far brighter or darker than anything in the template near them."""
    spread = float((warped - expected)[inner].abs().median()) / 0.6745
    high, low = (sign * functional.max_pool3d(sign * expected[None], 3, 1, 1)[0] for sign in (1, -1))
    beyond = (warped - high).maximum(low - warped) > max(3 * spread, 0.2)
    solid = filters.window_mean((beyond & inner).float(), 1) > 0.5
    return filters.dilate(solid, 1) & beyond & inner


def _log_jacobians(forward: Transform, points: Tensor) -> Tensor:
    if forward.displacement is None:
        return torch.zeros_like(points[:, 0])
    logarithms = Image(field.jacobian(forward.displacement).clamp(0.02, 50).log(), forward.displacement.grid)
    return maps.values_at(logarithms, maps.carry(Transform(forward.before), points))
