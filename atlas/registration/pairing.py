"""Putting two affinely aligned images on one grid."""

from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box, by_slabs, resample
from atlas.geometry.transform import Transform
from atlas.ops import sampling
from atlas.registration.pair import FOREGROUND, Pair

_FAR = 10_000  # voxels
MARGIN = 5  # voxels around the anatomy
CUT = 0.02  # of the border of a field of view: with more anatomy on it, the anatomy goes on beyond

Unknown = tuple[Image | None, Image | None]  # 1 in the unknown voxels of a fixed and a moving image


def working_grid(image: Image) -> Grid:
    """A grid of nearly cubic voxels along the image's axes, around its anatomy."""
    grid, first_channel = image.grid, image.data.reshape(*image.grid.shape, -1)[..., 0]
    first, last = bounding_box(first_channel.abs() > FOREGROUND)
    thick = np.array(grid.shape) > 1
    scales = np.where(thick, grid.voxel_size / grid.spacing, 1)
    if np.abs(np.log(scales)).max() < 0.15:
        scales = np.ones(3)
    shape = np.ceil((last - first) / scales) + 1 + 2 * MARGIN * thick
    return Grid(
        tuple(shape), grid.affine @ affine.from_parts(np.diag(scales), first - MARGIN * thick * scales)
    )


def pair_up(
    fixed: Image,
    moving: Image,
    matrix: np.ndarray,
    grid: Grid,
    weights: tuple[float, ...] = (1.0,),
    unknown: Unknown = (None, None),
) -> Pair:
    """Resample `fixed` to `grid`, and `moving` to the same grid through the affine `matrix`."""
    (a, a_seen), (b, b_seen) = (
        pull(fixed, np.eye(4), grid, unknown[0]),
        pull(moving, matrix, grid, unknown[1]),
    )
    return Pair(a.data, b.data, grid, weights, a_seen.data * b_seen.data)


def pull(image: Image, matrix: np.ndarray, grid: Grid, unknown: Image | None = None) -> tuple[Image, Image]:
    """Resample an image's channels (X, Y, Z, C) through an affine. Return them, and 1 where they are known.

    Beyond its field of view an image continues with its edge values. That is right where the edge is
    background, so a position counts as unknown only beyond a face that cuts the anatomy, or under `unknown`.
    """
    if unknown is not None:
        values, visible = pull(image, matrix, grid)
        return values, Image(visible.data * (resample(unknown, grid, Transform(matrix)).data < 0.5), grid)
    if image.grid.matches(grid.moved(matrix)):
        channels = image.data.reshape(*grid.shape, -1)
        return Image(channels, grid), Image(channels.new_ones(grid.shape), grid)
    image = image.smoothed_for(grid.moved(matrix).voxel_size)
    channels, device = image.data.reshape(*image.grid.shape, -1), image.data.device
    cubic, points = (
        sampling.sampler(channels, "cubic"),
        partial(Transform(matrix).voxels, target=image.grid, device=device),
    )
    pulled = by_slabs(lambda slab: cubic(points(slab)), grid, device)
    return Image(pulled, grid), Image(_seen(channels[..., 0], points, grid), grid)


def seen_within(mask: Image, grid: Grid) -> Tensor:
    """1 on `grid`, and 0 beyond any face of the mask's own grid that cuts the mask."""
    return _seen(mask.data, partial(Transform().voxels, target=mask.grid, device=mask.data.device), grid)


def _seen(volume: Tensor, points: Callable[[Grid], Tensor], grid: Grid) -> Tensor:
    before, after = (_FAR * ~cuts_anatomy(volume, end) for end in (0, -1))
    if before.all() and after.all():
        return volume.new_ones(grid.shape)
    box = tuple(before + volume.shape + after), -before
    return by_slabs(lambda slab: sampling.inside(points(slab), *box), grid, volume.device)


def cuts_anatomy(volume: Tensor, end: int) -> np.ndarray:
    """For each axis, whether anatomy covers more than `CUT` of the face at that `end`."""
    return np.array(
        [float((volume.select(axis, end).abs() > FOREGROUND).float().mean()) > CUT for axis in range(3)]
    )
