"""An intensity-difference term, which drives registration where a small window holds no edge.

Inside an enlarged ventricle, one image is flat fluid and the other flat tissue, and no local correlation can
tell that they differ.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from atlas.ops import filters, masks, matching
from atlas.registration.pair import FOREGROUND, Pair

COARSE_WEIGHT, FINE_WEIGHT = 25.0, 12.0
LEAST, MOST = 0.1, 0.3  # of the tissue level: the force starts at LEAST, and is capped at MOST
PEAK = 0.998  # the quantile that is pure fluid, if fluid is bright
SATURATION = 0.75  # of the way from tissue to that peak; anything brighter counts as fluid
FLUID = 0.65  # how much brighter than tissue fluid then counts


@dataclass(frozen=True)
class Difference:
    """`levels` holds each image's tissue and peak, so that fluid matches fluid whatever the contrast."""

    weight: float
    levels: list[list[float]]

    @classmethod
    def of(cls, pair: Pair, depth: int) -> Self | None:
        images = pair.fixed[..., 0], pair.moving[..., 0]
        inside = ~filters.dilate(torch.minimum(*images) < FOREGROUND, 1)
        if not (count := int(inside.sum())):
            return None
        samples = (masks.selected(image, inside)[:: count // 50_000 | 1] for image in images)
        levels = [masks.quantiles(sample, (0.5, PEAK)) for sample in samples]
        return cls(COARSE_WEIGHT if depth else FINE_WEIGHT, levels)

    def add_gradients(
        self, a: Tensor, b: Tensor, region: matching.Region, to_a: Tensor, to_b: Tensor
    ) -> None:
        curves = [_standard(*levels) for levels in self.levels]
        matching.add_difference(a, b, curves, (LEAST, MOST, self.weight), region, (to_a, to_b))


def _standard(tissue: float, peak: float) -> matching.Triple:
    """The curve that puts tissue at 1, and fluid at 1 + FLUID."""
    span = SATURATION * max(peak - tissue, FLUID * tissue)
    return tissue, span, FLUID / span
