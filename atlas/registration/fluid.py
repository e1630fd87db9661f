"""Two brains of which only one has bright fluid around it.

Outlines pull hardest, so that one's fluid would be laid on the other's cortex. Without the fluid, both
outlines are the cortex.
"""

from dataclasses import dataclass

import torch

from atlas.geometry.image import Image, resample
from atlas.ops import filters, masks
from atlas.registration import padding
from atlas.registration.affine.search import Moments
from atlas.registration.pair import FOREGROUND

_VOXEL = 0.03  # radii of gyration: fluid is sought on voxels of about that size, or on larger ones
_SOFT, _DEEPEST = 2, 6  # of those voxels: an outline's soft edge, and the thickest fluid beneath that
# Fluid lines over 0.8 of the outline of normal fetuses, over 0.5 if they are badly blurred, and under 0.2 of
# unoperated ones with spina bifida. Below this ratio of two shares, labels gain from comparing them bare.
_UNLIKE = 0.4


def bared(fixed: Image, moving: Image) -> tuple[Image, Image] | None:
    """Two normalised brains as they should be compared, if only one has fluid around it. Otherwise None.

    Each gets two channels, for `padding.WEIGHTS`: itself without its outer fluid, and itself padded.
    """
    ours, theirs = _OuterFluid.of(fixed), _OuterFluid.of(moving)
    bare, lined = sorted((ours, theirs), key=lambda fluid: fluid.share)
    # Unless the bare brain's ventricles are bright, what lines the other one may be an infant's T1w cortex.
    if not bare.is_bright or lined.share < 0.5 or bare.share > _UNLIKE * lined.share:
        return None
    return ours.views(fixed), theirs.views(moving)


@dataclass(frozen=True, eq=False)
class _OuterFluid:
    """The bright sheet that adjoins a brain's outline."""

    mask: Image
    share: float  # of the outline that it lines
    level: float
    is_bright: bool  # whether the fluid within the brain is bright

    @classmethod
    def of(cls, image: Image) -> "_OuterFluid":
        image = image.reduced(max(1, round(_VOXEL * Moments.of(image).radius / image.grid.voxel_size)))
        outside = image.data < 4 * FOREGROUND
        surface, shell = filters.dilate(outside, 1), filters.dilate(outside, _SOFT + 1)
        values = image.numpy().ravel() if shell.all() else masks.selected(image.data, ~shell).cpu().numpy()
        level = padding.level_of_fluid(values)
        bright = image.data > (masks.median(values) + level) / 2
        fluid = bright & shell
        for _ in range(_DEEPEST):
            fluid = filters.dilate(fluid, 1) & bright
        fluid |= filters.dilate(fluid, _SOFT) & surface
        surface &= ~outside
        share = float((fluid & surface).sum() / surface.sum().clamp(min=1))
        return cls(Image(fluid.float(), image.grid), share, level, padding.has_bright_fluid(values))

    def views(self, image: Image) -> Image:
        bare = image.data * (1 - resample(self.mask, image.grid).data)
        return Image(torch.stack([bare, padding.padded(image, self.level).data[..., 1]], -1), image.grid)
