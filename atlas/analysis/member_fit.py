"""How one scan fits its template: measured on a coarse grid, so that every build can afford it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from atlas.analysis import maps
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.groupwise.placement import Placement
from atlas.groupwise.template import Template
from atlas.ops import filters
from atlas.registration.intensity import normalise
from atlas.registration.scan import PreparedScan
from atlas.registration.similarity import local_correlation

_VOXELS = 60_000  # about as many as a brain is given
_PERCENTILES = (5, 25, 50, 75, 95)


@dataclass(frozen=True, eq=False)
class Target:
    """A template at the resolution at which fits are measured, on the scans' scale of intensity."""

    age: float
    values: np.ndarray
    brain: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, template: Template, driver: str, age: float, device: torch.device) -> Self:
        grid, inside = template.grid, template.mask >= template.mask.max() / 2
        mask = Image.of(inside, grid, device)
        first, last = bounding_box(mask.data > 0)
        factor = max(1.0, (np.count_nonzero(inside) / _VOXELS) ** (1 / len(grid.axes)))
        coarse = Grid.around(grid.world(first), grid.world(last), grid.spacing * factor, grid.world(first))
        image = Image.of(normalise(template.channels[driver], inside).data, grid, device)
        image = resample(image.smoothed_for(coarse.voxel_size), coarse)
        brain = resample(mask, coarse).numpy() > 0.5
        return cls(age, image.numpy() * brain, brain, coarse)


@dataclass(frozen=True)
class MemberFit:
    correlation: float  # mean local correlation with the template of the other scans
    deformation: float  # root mean square, in mm
    profile: tuple[float, ...]  # of its intensities, which no registration can disguise


def measure_fit(
    scan: PreparedScan, placement: Placement, share: float, growth: Growth, target: Target
) -> MemberFit:
    """`share` is the scan's weight in the template, which is taken out so that it cannot flatter itself."""
    grid, deformation = target.grid, placement.coarse_deformation(growth, target.age)
    transform = Transform(placement.affine, deformation, np.linalg.inv(growth.size(target.age)))
    image = scan.image
    others, brain = (
        image.data.new_tensor(target.values),
        image.data.new_tensor(target.brain, dtype=torch.bool),
    )
    warped = resample(image.smoothed_for(grid.voxel_size), grid, transform).data * brain
    seen = brain & (scan.coverage(transform.voxels(grid, image.grid, image.data.device)) > 0)
    if share < 0.9:
        others = (others - share * warped) / (1 - share)
    velocity = maps.own_velocity(placement, growth, target.age, maps.brain_points(brain, grid))
    return MemberFit(
        float(local_correlation(others, warped)[_interior(seen if seen.any() else brain)].mean()),
        maps.root_mean_square(velocity),
        intensity_profile(image, scan.mask),
    )


def intensity_profile(scan: Image, mask: Image) -> tuple[float, ...]:
    """The shape of the brain's histogram: five percentiles, in standard deviations from its mean."""
    sparse = mask.grid.coarser(max(1, round((mask.data.numel() / _VOXELS) ** (1 / len(mask.grid.axes)))))
    values = resample(scan, sparse).numpy()[resample(mask, sparse).numpy() > 0.5]
    if not values.size:
        return (0.0,) * len(_PERCENTILES)
    values = np.clip(values, *np.percentile(values, [0.5, 99.5]))
    return tuple(((np.percentile(values, _PERCENTILES) - values.mean()) / max(values.std(), 1e-6)).tolist())


def _interior(brain: Tensor) -> Tensor:
    """Without the rim, where any two brains correlate because both end there."""
    interior = filters.window_mean(brain.float(), 1) > 0.99
    return interior if interior.any() else brain
