"""Two images on one grid, ready for deformable registration."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from atlas.geometry.grid import Grid
from atlas.ops import filters, masks

FOREGROUND = 0.1  # of a normalised image, whose background is 0 and whose tissue is about 1


@dataclass(frozen=True, eq=False)
class Pair:
    """`fixed` and `moving` (X, Y, Z, C), normalised and affinely aligned, with nearly cubic voxels."""

    fixed: Tensor
    moving: Tensor
    grid: Grid
    weights: tuple[float, ...] = (1.0,)  # one per channel
    coverage: Tensor | None = None  # (X, Y, Z): 1 where both images were seen, 0 where one was not

    def reduced(self) -> "Pair":
        """The next level of the pyramid, on `grid.coarser()`."""
        return self._reduced

    @cached_property
    def _reduced(self) -> "Pair":
        coverage = None if self.coverage is None else filters.reduce(self.coverage)
        fixed, moving = filters.reduce(self.fixed), filters.reduce(self.moving)
        return Pair(fixed, moving, self.grid.coarser(), self.weights, coverage)

    def shares_contrast(self) -> list[bool]:
        """For each channel, whether the two images correlate positively inside the anatomy.

        Any positive correlation counts: large ventricles leave as little as 0.07.
        """
        half = self.reduced()
        outside = half.fixed[..., 0].abs().minimum(half.moving[..., 0].abs()) < FOREGROUND
        inside = ~filters.dilate(outside, 2)
        a, b = (masks.selected(image, inside) for image in (half.fixed, half.moving))
        return (((a - a.mean(0)) * (b - b.mean(0))).sum(0) > 0).tolist()

    def region(self, margin: int = 1) -> Tensor:
        """How much each voxel (X, Y, Z) counts: its coverage near either image's anatomy, 0 elsewhere."""
        anatomy = masks.above(self.fixed[..., 0].abs().maximum(self.moving[..., 0].abs()), FOREGROUND)
        near = masks.as_floats(filters.dilate(anatomy, margin))
        if self.coverage is None or self.coverage.min() > 0.999:
            return near
        return near * self.coverage * ~filters.dilate(self.coverage < 0.5, 1)
