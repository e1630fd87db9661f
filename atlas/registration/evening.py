"""Keeping a scan's smooth bias out of the templates. It is measured against the affine mean of its age."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from atlas.geometry import affine
from atlas.geometry.image import Image
from atlas.registration import shading
from atlas.registration.pairing import pair_up
from atlas.registration.scan import Channel

_CLEAR = 1.3  # fold: below that, anatomy accounts for much of it
_MOST_POINTS = 300


@dataclass(frozen=True, eq=False)
class Shading:
    """A form and points of the brain, as `registration.shading` describes them, in the shared space."""

    form: np.ndarray
    points: np.ndarray


def measure(mean: Image, preview: Channel, matrix: np.ndarray) -> Shading:
    """A scan's shading against a mean. It has none if their contrasts are opposite."""
    pair = pair_up(mean, preview.image, matrix, mean.grid, unknown=(None, preview.unknown))
    form, points = shading.between(pair)
    return Shading(form * pair.shares_contrast()[0], points[:: len(points) // _MOST_POINTS | 1].cpu().numpy())


def excess(own: Shading, peers: Sequence[Shading], matrix: np.ndarray) -> tuple[np.ndarray, float] | None:
    """What a scan has beyond the median of its peers, in its own space, and how many fold; if that is clear.

    The mean holds a share of every scan's shading. The median does not.
    """
    if not len(own.points):
        return None
    about = affine.from_parts(np.eye(3), own.points.mean(0)[:3])
    usual = np.median([shading.pulled(peer.form, about) for peer in peers], axis=0)
    form = own.form - shading.pulled(usual, np.linalg.inv(about))
    fold = shading.fold(form, torch.tensor(own.points))
    return (shading.pulled(form, np.linalg.inv(matrix)), fold) if fold > _CLEAR else None
