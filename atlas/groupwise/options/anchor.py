"""Holding an atlas in the space of an earlier one.

The atlas takes over the earlier one's normalised space, its sizes and its grid. The rounds run as ever. Then
each template is registered to the earlier one of its age, and that map is removed as a bias would be.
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

PASSES = 2  # the second takes up what the first one's penalties and composition left
LEAST_LIKENESS = 0.7


def shared_knots(knots: Sequence[float], earlier: Sequence[float]) -> list[int]:
    """The indices of the knots at whose ages the earlier atlas has anatomy."""
    return [k for k, knot in enumerate(knots) if earlier[0] - 1e-6 <= knot <= earlier[-1] + 1e-6]


def affine_offset(earlier: Image, mean: Image, start: np.ndarray | None) -> np.ndarray:
    """The affine from an earlier template into an affine mean. Every pose is tried if there is no `start`."""
    return align_images(earlier, mean, start, anatomical=True)


def anchored_frame(
    frame: Frame, ages: np.ndarray, maps: Mapping[float, np.ndarray], centre: np.ndarray
) -> Frame:
    """The scans of these `ages` in the earlier atlas's normalised space, whose centre is `centre`.

    `maps` lead from that space into the frame's, by increasing age. They differ little, and are interpolated.
    """
    matrices = list(maps.values())
    own = [sum(share * matrices[k] for k, share in neighbours(list(maps), age).items()) for age in ages]
    return Frame(frame.affines @ np.array(own), centre)


def anchored_size(own: Growth, earlier: Growth) -> Growth:
    """The earlier atlas's size at the ages that it has. Beyond them, the cohort's own growth continues."""
    shared = shared_knots(own.knots, earlier.knots)
    if not shared:
        return own
    offsets = {
        k: affine.log_stretch(earlier.size(own.knots[k])[:3, :3]) - own.log_stretches[k] for k in shared
    }
    nearest = np.clip(np.arange(len(own.knots)), shared[0], shared[-1])
    return replace(own, log_stretches=own.log_stretches + [offsets[k] for k in nearest])


def holding(grid: Grid, points: np.ndarray) -> Grid:
    """The grid itself if it holds the points (N, 3). Otherwise it gains whole voxels, with a margin."""
    indices, last = affine.apply(grid.inverse, points), np.array(grid.shape) - 1
    short = np.array([-indices.min(0), indices.max(0) - last]) * (last > 0)
    before, after = np.where(short > 0, np.ceil(short) + MARGIN, 0)
    return grid.region(-before, grid.shape + before + after)


def offset(template: Image, earlier: Image, settings: Settings) -> Field:
    """The velocity that carries each point of a working template to where the earlier atlas has it."""
    return estimate_growth(*_comparable(template, earlier), None, (1.0,), settings)


def likeness(template: Image, earlier: Image) -> float:
    """The mean local correlation of a working template with the earlier atlas, in that one's anatomy."""
    ours, theirs = _comparable(template, earlier)
    a, b = ours.data[..., 0].contiguous(), resample(theirs, ours.grid).data[..., 0].contiguous()
    return float(local_correlation(a, b)[b.abs() > FOREGROUND].mean())


def _comparable(template: Image, earlier: Image) -> tuple[Image, Image]:
    """Both with the leading channel alone, and equally smooth."""
    ours = Image(template.data[..., :1].contiguous(), template.grid)
    return ours, Image(filters.gaussian(earlier.data, TEMPLATE_SMOOTHING), earlier.grid)
