"""Growth between templates that are given, and that must stay where they are."""

from collections.abc import Sequence

import numpy as np
import torch

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import bounding_box
from atlas.groupwise.growth import Growth
from atlas.registration.pairing import MARGIN
from atlas.registration.register import Start, register
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings

_WARM = Settings(iterations=(0, 10, 5), difference=False)


def sizes(ages: Sequence[float], affines: Sequence[np.ndarray], middle: np.ndarray) -> Growth:
    """Growth without steps, from the affine of each template to the next. The largest has size 1.

    Its centre is the point that they move least. Where size changes too little to tell, that is `middle`.
    """
    chain = [np.eye(4)]
    for matrix in affines:
        chain.append(matrix @ chain[-1])
    largest = np.linalg.inv(max(chain, key=np.linalg.det))
    chain = [matrix @ largest for matrix in chain]
    stretches = np.array([affine.log_stretch(matrix[:3, :3]) for matrix in chain])
    rows = np.concatenate([*(np.eye(3) - affine.exp_stretch(own) for own in stretches), 0.1 * np.eye(3)])
    shifts = np.concatenate([*(affine.apply(matrix, middle) - middle for matrix in chain), np.zeros(3)])
    return Growth(tuple(ages), stretches, middle + np.linalg.lstsq(rows, shifts)[0], [])


def brain_corners(template: PreparedScan) -> np.ndarray:
    """The corners (8, 3) of the box around a template's mask."""
    first, last = bounding_box(template.mask.data > 0)
    return template.mask.grid.region(first, last - first + 1).corners()


def shared_grid(growth: Growth, corners: Sequence[np.ndarray], voxel_size: float) -> Grid:
    """A grid in normalised space that holds every template's brain."""
    points = np.concatenate(
        [
            affine.apply(np.linalg.inv(growth.size(age)), own)
            for age, own in zip(growth.knots, corners, strict=True)
        ]
    )
    margin = MARGIN * voxel_size * (np.ptp(corners[0], axis=0) > 0)
    return Grid.around(points.min(0) - margin, points.max(0) + margin, voxel_size, points[0])


def step(
    earlier: PreparedScan, later: PreparedScan, matrix: np.ndarray, ends: np.ndarray, grid: Grid
) -> Field:
    """The velocity from one template to the next, whose affine is `matrix` and whose sizes are `ends`.

    Size holds no turn, and only one shift for all ages. So the rest of the affine joins the velocity.
    """
    fixed, moving = (
        scan.moved(np.linalg.inv(size)) for scan, size in zip((earlier, later), ends, strict=True)
    )
    rest, lattice = np.linalg.inv(ends[1]) @ matrix @ ends[0], grid.coarser()
    found = register(fixed, moving, Settings(), Start(rest, is_final=True), grid=grid, pad_with_fluid=True)
    points = lattice.world(np.moveaxis(np.indices(lattice.shape), 0, -1))
    linear = torch.tensor(affine.apply(affine.log(rest), points), dtype=torch.float32)
    joined = field.bch(Field(linear.to(found.velocity.vectors.device), lattice), found.velocity)
    start = Start(np.eye(4), is_final=True, velocity=joined)
    return register(fixed, moving, _WARM, start, grid=grid, pad_with_fluid=True).velocity
