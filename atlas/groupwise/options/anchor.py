"""Keeping an atlas in the space of an earlier one.

The atlas adopts the earlier one's normalised space, sizes and grid. The rounds run as usual. Then each
template is registered to the earlier template of its age, and that map is removed like a bias in step 5.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from atlas.geometry import affine
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.groupwise.frame import MARGIN, Frame
from atlas.groupwise.growth import Growth, neighbours
from atlas.groupwise.round import TEMPLATE_SMOOTHING, estimate_growth
from atlas.ops import filters
from atlas.registration.affine.search import align_images
from atlas.registration.pair import FOREGROUND
from atlas.registration.settings import Settings
from atlas.registration.similarity.measures import local_correlation
from atlas.registration.support import Supported

PASSES = 2  # the second pass removes what regularisation and approximate composition left in the first
LEAST_CORRELATION = 0.7


def shared_knots(knots: Sequence[float], earlier: Sequence[float]) -> list[int]:
    """Return the indices of the knots within the earlier atlas's range of ages."""
    return [k for k, knot in enumerate(knots) if earlier[0] - 1e-6 <= knot <= earlier[-1] + 1e-6]


def affine_offset(earlier: Supported, mean: Supported, start: np.ndarray | None) -> np.ndarray:
    """Return the affine from an earlier template into an affine mean. Without `start`, search rotations."""
    return align_images(
        earlier.image, mean.image, start, anatomical=True, unknown=(earlier.unknown, mean.unknown)
    )


def anchored_frame(
    frame: Frame, ages: np.ndarray, maps: Mapping[float, np.ndarray], centre: np.ndarray
) -> Frame:
    """Move scans of these `ages` into the earlier atlas's normalised space, whose centre is `centre`.

    `maps` holds affines from that space into the frame's, by increasing age. They differ little, so they are
    interpolated linearly.
    """
    matrices = list(maps.values())
    own = [sum(share * matrices[k] for k, share in neighbours(list(maps), age).items()) for age in ages]
    return Frame(frame.affines @ np.array(own), centre)


def anchored_size(own: Growth, earlier: Growth) -> Growth:
    """Use the earlier atlas's size within its range of ages, and the cohort's own growth beyond it."""
    shared = shared_knots(own.knots, earlier.knots)
    if not shared:
        return own
    offsets = {
        k: affine.log_stretch(earlier.size(own.knots[k])[:3, :3]) - own.log_stretches[k] for k in shared
    }
    nearest = np.clip(np.arange(len(own.knots)), shared[0], shared[-1])
    return replace(own, log_stretches=own.log_stretches + [offsets[k] for k in nearest])


def enlarged_to_hold(grid: Grid, points: np.ndarray) -> Grid:
    """Enlarge the grid by whole voxels and a margin, on each side where points (N, 3) lie outside it."""
    indices, last = affine.apply(grid.inverse, points), np.array(grid.shape) - 1
    short = np.array([-indices.min(0), indices.max(0) - last]) * (last > 0)
    before, after = np.where(short > 0, np.ceil(short) + MARGIN, 0)
    return grid.region(-before, grid.shape + before + after)


def offset(template: Supported, earlier: Supported, settings: Settings) -> Field:
    """Return the velocity that carries each point of a working template to its place in the earlier atlas."""
    return estimate_growth(*_comparable(template, earlier), None, (1.0,), settings)


def correlation(template: Supported, earlier: Supported) -> float:
    """Return the mean local correlation of a working template with the earlier one, within its anatomy."""
    ours, theirs = (each.image for each in _comparable(template, earlier))
    a, b = ours.data[..., 0].contiguous(), resample(theirs, ours.grid).data[..., 0].contiguous()
    known = 1 if template.unknown is None else 1 - template.unknown.data
    return float(local_correlation(a, b)[b.abs() * known > FOREGROUND].mean())


def _comparable(template: Supported, earlier: Supported) -> tuple[Supported, Supported]:
    """Return both templates with the first channel only, equally smoothed."""
    ours = Image(template.image.data[..., :1].contiguous(), template.image.grid)
    theirs = Image(filters.gaussian(earlier.image.data, TEMPLATE_SMOOTHING), earlier.image.grid)
    return replace(template, image=ours), replace(earlier, image=theirs)
