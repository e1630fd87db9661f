"""Finding the motion of the head between a scan's first channel and a further one."""

import numpy as np
import torch

from atlas.geometry import affine
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.ops import filters
from atlas.preprocess.sample import sample_of
from atlas.registration.affine.search import align_images
from atlas.registration.intensity import normalise
from atlas.registration.scan import PreparedScan
from atlas.registration.similarity.measures import local_correlation

# Of the coarser channel's voxel size: a shift of less changes no voxel's tissue. It was not fitted to data.
# A fit to thick slices can stray further, so the channels' agreement must rise too.
_LEAST_MOTION = 0.4


def find_motion(scan: PreparedScan, image: Image) -> tuple[np.ndarray, float] | None:
    """The rigid map from the scan's first channel into `image`, and how far it moves the brain in mm.

    None if they agree already. Only the inside of the brain counts, since one mask may have cut both.
    """
    first, inner = scan.image, filters.interior(scan.mask.data)
    if scan.unknown is not None:
        inner &= scan.unknown.data < 0.5
    if not inner.any():
        return None
    other = Image.of(normalise(image.numpy()).data, image.grid)
    outside = Image((~inner).float(), first.grid)
    matrix = align_images(first, other, np.eye(4), rigid=True, unknown=(outside, None))
    points = first.grid.world(sample_of(inner.nonzero()).numpy())
    distance = float(np.sqrt(np.square(affine.apply(matrix, points) - points).sum(1).mean()))
    if distance < _LEAST_MOTION * max(first.grid.voxel_size, image.grid.voxel_size):
        return None
    before, after = (_agreement(first, other, each, inner) for each in (np.eye(4), matrix))
    return (matrix, distance) if after > before else None


def _agreement(first: Image, other: Image, matrix: np.ndarray, inner: torch.Tensor) -> float:
    """The mean squared local correlation, which holds across contrasts."""
    pulled = resample(other.smoothed_for(first.grid.voxel_size), first.grid, Transform(matrix), "cubic")
    return float(local_correlation(first.data, pulled.data)[inner].square().mean())
