"""A template knows what it has seen. A voxel that few of its scans saw is unknown, and pulls on nothing."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from atlas.geometry.image import Image
from atlas.ops import filters
from atlas.ops.inpainting import spread
from atlas.registration.pair import FOREGROUND
from atlas.registration.pairing import CUT
from atlas.registration.scan import PreparedScan

# The share of a template's weight that must have seen a voxel. So among eight or more equal scans, no
# voxel rests on one.
LEAST_SUPPORT = 0.13


@dataclass(frozen=True, eq=False)
class Supported:
    """A normalised template as registration takes it."""

    image: Image  # continued smoothly into the unknown, so that no window sees an edge there
    unknown: Image | None = None  # 1 or 0

    @classmethod
    def of(cls, mean: Image, known: Tensor) -> Self:
        """From a mean of scans and a boolean mask. What lies only beyond background is background too."""
        if not cuts(mean.channel(0).data.abs() > FOREGROUND, known):
            return cls(mean)
        weight, data = known.float(), mean.data.clone()
        for layer in data.view(*known.shape, -1).unbind(3):
            layer.copy_(spread(layer * weight, weight))
        return cls(Image(data, mean.grid), Image(1 - weight, mean.grid))

    def as_scan(self) -> PreparedScan:
        return PreparedScan.of(self.image, self.unknown)


def cuts(anatomy: Tensor, known: Tensor) -> bool:
    """Whether the border of what is `known` runs through the `anatomy`. Both are boolean masks."""
    if known.all():
        return False
    border = filters.dilate(~known, 1) & known
    return bool((anatomy & border).sum() > CUT * border.sum())
