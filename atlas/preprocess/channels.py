"""Finding the motion of the head between a scan's first channel and a further one."""

import numpy as np

from atlas.geometry import affine
from atlas.geometry.image import Image
from atlas.ops import filters
from atlas.preprocess.foreground import enclosed
from atlas.preprocess.sample import sample_of
from atlas.preprocess.wraparound import unwrapped
from atlas.registration.affine.search import agreement, align_nearby
from atlas.registration.intensity import normalise
from atlas.registration.scan import PreparedScan

# Of the coarser channel's voxel size: a shift of less changes no voxel's tissue. It was not fitted to data.
# A fit to thick slices can stray further, so the channels' agreement must rise too.
_LEAST_MOTION = 0.4
# Of the agreement. Real T2w and FLAIR scans gain 0.07 or more when a shift of 6 mm is undone, and a map that
# had not moved at most 0.02. A channel that shows only its outline and noise reaches 0.09 anywhere.
_LEAST_GAIN, _CHANCE = 0.03, 0.12


def find_motion(scan: PreparedScan, image: Image) -> tuple[np.ndarray, float] | None:
    """The rigid map from the scan's first channel into `image`, and how far it moves the brain in mm.

    None if they agree already. Only the inside of the brain counts, since one mask may have cut both.
    """
    first, inner = scan.image, filters.interior(scan.mask.data)
    if scan.unknown is not None:
        inner &= scan.unknown.data < 0.5
    if not inner.any():
        return None
    found = normalise(unwrapped(image.numpy())[0])
    other, body = Image.of(found.data, image.grid), enclosed(found.foreground)
    outside = Image((~inner).float(), first.grid), Image.of(~body, image.grid)
    matrix = align_nearby(first, other, outside)
    points = first.grid.world(sample_of(inner.nonzero()).numpy())
    distance = float(np.sqrt(np.square(affine.apply(matrix, points) - points).sum(1).mean()))
    if distance < _LEAST_MOTION * max(first.grid.voxel_size, image.grid.voxel_size):
        return None
    other = other.smoothed_for(first.grid.voxel_size)
    before, after = (agreement(first, other, each, inner, "cubic") for each in (np.eye(4), matrix))
    return (matrix, distance) if after > max(before + _LEAST_GAIN, _CHANCE) else None
