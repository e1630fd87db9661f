"""A brief, coarse registration in which everything outside either scan's outline is unknown.

Each image is continued smoothly beyond its outline, so that no window sees a mask's edge. Only the voxels
inside both outlines count, and that region follows the map as it changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from torch import Tensor

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample, sample
from atlas.geometry.transform import Transform
from atlas.ops import filters, sampling
from atlas.ops.inpainting import spread
from atlas.ops.masks import above, as_floats, selected
from atlas.ops.matching import RIM
from atlas.registration.affine.pose import nearest_affine
from atlas.registration.affine.search import Moments, find_within
from atlas.registration.affine.sweep import cubic_grid
from atlas.registration.methods import svffd
from atlas.registration.padding import has_bright_fluid, level_of_fluid
from atlas.registration.pair import FOREGROUND, Pair
from atlas.registration.pairing import seen_within
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings
from atlas.registration.similarity.measures import local_correlation, overall_correlation

VOXEL = 0.05  # radii of gyration: 1.6 mm in a fetus of 30 weeks, and 2.8 mm in an adult
WHOLLY = 0.9  # the share of a coarse voxel from which it lies wholly in a region. It was not fitted to data.
PARTLY = 1 - WHOLLY  # the share from which it lies there at all
_BRAIN_IN_HEAD = 0.7  # about the ratio of their radii, in adults
_MOST_REFINEMENT = 3  # of a head's voxels, towards the reference's. It only bounds the memory.
_STIFFNESS = 3.0  # at 10, fetuses no longer fit another site's atlas: their correlation falls by 0.1
# Eight adults' masks that hold 3 to 7 mm of synthetic skull and scalp are cut 6 to 11% too large at 0.5, and
# 2 to 6% at 0.6. At 2/3, one of 12 real heads loses 3.6% of its brain.
_DIP = 0.6

Stages = Sequence[tuple[int, int]]  # for each refinement level, the halvings of the grid and the iterations
# No measurement supports these two more than others of their length.
BRIEF: Stages = ((1, 20), (1, 10))
FINE: Stages = ((0, 15),)
FULL: Stages = (*BRIEF, *FINE)
_FINAL: Stages = (*FULL, *FINE)  # it gives three fetuses with tight masks about 0.004 more Dice than `FULL`


@dataclass(frozen=True, eq=False)
class Interior:
    """A scan on a coarse grid of cubic voxels. Every volume is (X, Y, Z)."""

    channels: dict[str, Tensor]  # as they are, with their edges
    continued: Tensor  # the first channel, continued from `inside`
    inside: Tensor  # the share of each voxel that is known, and clear of the outline
    outline: Tensor  # the share of each voxel that the mask holds
    beyond: Tensor  # 1 past a face of the field of view that cuts the anatomy
    grid: Grid
    is_head: bool

    @classmethod
    def of(cls, scan: PreparedScan, reference: "Interior | None" = None) -> Self:
        """Resample a scan to voxels of `VOXEL` radii, and continue its first channel beyond its outline.

        The radius of a head depends on its neck, so a `reference` of a brain gives it finer voxels.
        """
        source = scan.image.grid
        mask = scan.mask if scan.mask.grid.matches(source) else resample(scan.mask, source)
        moments = Moments.of(mask)
        size = VOXEL * moments.radius * (_BRAIN_IN_HEAD if scan.is_head else 1)
        if scan.is_head and reference and not reference.is_head:
            size = float(np.clip(reference.grid.voxel_size, size / _MOST_REFINEMENT, size))
        grid = cubic_grid(source, max(size, source.spacing[list(source.axes)].min()), RIM)

        def coarse(image: Image) -> Tensor:
            return resample(image.smoothed_for(size), grid).data

        channels = {name: coarse(channel.image.channel(0)) for name, channel in scan.channels.items()}
        outline, first = coarse(mask), scan.image.channel(0)
        known = mask.data if scan.unknown is None else mask.data * (1 - scan.unknown.data)
        known = known * first.data.abs().gt_(2 * FOREGROUND)  # bone and air are as background
        fluid = reference.fluid if reference else _fluid(next(iter(channels.values())), outline)
        if fluid is None:  # within bright fluid, the cortex is such a dark sheet too
            known = known * as_floats(~_thin_skull(first, moments.centre))
        inner = as_floats(filters.interior(known))  # the outermost voxels are partly background
        inside, values = (coarse(Image(x, source)) for x in (inner, inner * first.data))
        usable = (inside > PARTLY).float()
        continued = spread(values * usable / inside.clamp(min=PARTLY), usable)
        return cls(channels, continued, inside, outline, 1 - seen_within(mask, grid), grid, scan.is_head)

    @classmethod
    def median(cls, parts: Sequence[Self]) -> Self:
        """The voxel-wise median of scans on one grid, which a flaw in a minority of them does not reach."""
        names = dict.fromkeys(name for part in parts for name in part.channels)
        return cls(
            {name: _median([p.channels[name] for p in parts if name in p.channels]) for name in names},
            _median([part.continued for part in parts]),
            _median([part.inside for part in parts]),
            _median([part.outline for part in parts]),
            _median([part.beyond for part in parts]),
            parts[0].grid,
            all(part.is_head for part in parts),
        )

    def pulled(self, matrix: np.ndarray, grid: Grid) -> "Interior":
        """This scan resampled to `grid`, through the affine `matrix` that leads from there into the scan."""
        points = Transform(matrix).voxels(grid, self.grid, self.inside.device)
        return Interior(
            {name: sample(values, points, "cubic") for name, values in self.channels.items()},
            sample(self.continued, points, "cubic"),
            sample(self.inside, points),
            sample(self.outline, points),
            sample(self.beyond, points) if self.beyond.amax() else points.new_zeros(grid.shape),
            grid,
            self.is_head,
        )

    @property
    def unblurred(self) -> Tensor:
        """The first channel without the background's share in the voxels at its outline."""
        return self.image.data / self.outline.clamp(min=PARTLY)

    @cached_property
    def fluid(self) -> float | None:
        """The intensity of fluid, or None if fluid is dark."""
        return _fluid(self.image.data, self.outline)

    @property
    def image(self) -> Image:
        return Image(next(iter(self.channels.values())), self.grid)


@dataclass(frozen=True, eq=False)
class InteriorFit:
    """A registration of two interiors: the point map matrix∘exp(velocity), from the reference to the scan."""

    reference: Interior
    scan: Interior
    matrix: np.ndarray
    velocity: Field

    @classmethod
    def starting(cls, reference: Interior, scan: Interior, matrix: np.ndarray) -> Self:
        return cls(reference, scan, matrix, Field.zeros(reference.grid.coarser(), scan.inside.device))

    @cached_property
    def forward(self) -> Transform:
        return Transform(self.matrix, field.exp(self.velocity))

    @cached_property
    def inverse(self) -> Transform:
        return Transform(displacement=field.exp(self.velocity, -1), before=np.linalg.inv(self.matrix))

    @cached_property
    def score(self) -> float:
        """The mean local correlation inside both outlines."""
        warped = sample(self.scan.continued, self._points, "cubic")
        correlation = local_correlation(self.reference.continued, warped)
        return float((correlation * self.overlap).sum() / self.overlap.sum().clamp(min=1))

    @cached_property
    def overlap(self) -> Tensor:
        """On the reference's grid, the share of each voxel that lies inside both outlines."""
        return self.reference.inside * self.to_reference(self.scan.inside)

    def correlation(self) -> float:
        """The correlation over the whole interior. Unlike `score`, it tells opposite contrasts apart."""
        pair = self.reference.continued, self.to_reference(self.scan.continued)
        return overall_correlation(*(selected(x, above(self.overlap, WHOLLY)) for x in pair))

    def misfit(self) -> float:
        """What ranks fits: 0 at best. Where none is good, a wrong pose can reach as high a `score`.

        So the overall correlation counts too. Its weight was not fitted to data.
        """
        return 1 - self.score + (1 - self.correlation()) / 2

    def by_chance(self) -> float:
        """The least misfit in a pose that is surely wrong: after a half turn about one of its axes."""
        moments, flat = Moments.of(self.reference.image), len(self.reference.grid.axes) < 3
        axes = np.linalg.eigh(moments.covariance)[1].T[: 1 if flat else 3]  # a slice's normal comes first
        turns = [affine.from_parts(2 * np.outer(axis, axis) - np.eye(3), 0, moments.centre) for axis in axes]
        return min(
            self.starting(self.reference, self.scan, self.matrix @ t).refined(FULL).misfit() for t in turns
        )

    def to_reference(self, volume: Tensor) -> Tensor:
        """A volume on the scan's coarse grid, pulled onto the reference's."""
        return sample(volume, self._points)

    def to_scan(self, volume: Tensor, grid: Grid) -> Tensor:
        """A volume on the reference's grid, pulled onto any grid in the scan's space."""
        return sample(volume, self.inverse.voxels(grid, self.reference.grid, volume.device))

    def whole_affine(self) -> np.ndarray:
        """The affine that is nearest to the whole map within the reference's outline."""
        return nearest_affine(self.matrix, self.velocity, filters.reduce(self.reference.outline) > 0.5)

    def refined(self, stages: Stages) -> "InteriorFit":
        """The fit after a deformable registration at each of `stages`. Its matrix stays the same."""
        ours, velocity = self.reference, self.velocity
        grid, device = ours.grid, ours.inside.device
        points = Transform(self.matrix).voxels(grid, self.scan.grid, device)
        continued, inside = sample(self.scan.continued, points, "cubic"), sample(self.scan.inside, points)
        for halvings, iterations in stages:
            a, b = ours.inside, inside
            if velocity.vectors.any():
                a, b = (
                    sample(
                        region,
                        Transform(displacement=field.exp(velocity, time, 3)).voxels(grid, grid, device),
                    )
                    for region, time in ((a, -0.5), (b, 0.5))
                )
            fixed, moving, weight = (
                filters.reduce(x, 2**halvings) for x in (ours.continued, continued, a * b)
            )
            level = grid.coarser(2**halvings)
            pair = _WeightedPair(fixed[..., None], moving[..., None], level, coverage=weight)
            start = velocity.on(level.coarser())
            found = svffd.register(pair, Settings(iterations=(iterations,), diffusion=_STIFFNESS), start)
            velocity = velocity.plus(found.plus(start, -1))
        return InteriorFit(ours, self.scan, self.matrix, velocity)

    @cached_property
    def _points(self) -> Tensor:
        return self.forward.voxels(self.reference.grid, self.scan.grid, self.scan.inside.device)


def best_fit(first: InteriorFit, *, search: bool) -> InteriorFit:
    """The best of `first` and of other candidates: the reference found within the scan, and the reverse.

    `first` must have had its `FINE` stage. The other candidates start with the reference's shape, which is
    the prior for any part that the scan does not show. Without `search`, no other pose is tried.
    """
    ours, theirs = first.reference, first.scan
    around = [Image((~filters.dilate(s.outline > 0.5, 1)).float(), s.grid) for s in (ours, theirs)]
    starts = []
    if theirs.is_head >= ours.is_head:
        starts += find_within(ours.image, theirs.image, around[0], first.matrix, search=search)
    if ours.is_head >= theirs.is_head:
        back = find_within(theirs.image, ours.image, around[1], np.linalg.inv(first.matrix), search=search)
        starts += map(np.linalg.inv, back)
    fits = [InteriorFit.starting(ours, theirs, start).refined(FULL) for start in starts]
    best = min([first, *fits], key=InteriorFit.misfit)
    return InteriorFit.starting(ours, theirs, best.whole_affine()).refined(_FINAL)


class _WeightedPair(Pair):
    """Two images of one contrast that have no background: `coverage` alone says where they count."""

    def region(self, margin: int = 1) -> Tensor:
        assert self.coverage is not None
        return self.coverage

    def shares_contrast(self) -> list[bool]:
        return [True]


def _fluid(image: Tensor, outline: Tensor) -> float | None:
    values = selected(image / outline, above(outline, WHOLLY)).cpu().numpy()
    return level_of_fluid(values) if values.size and has_bright_fluid(values) else None


def _thin_skull(image: Image, centre: np.ndarray) -> Tensor:
    """The voxels that are darker, by `_DIP`, than both sides of them on a ray from the brain's `centre`.

    A skull that is not black must still end the interior, or the reference's rim is matched to its far side.
    """
    middle = affine.apply(image.grid.inverse, centre)
    inner, outer = (
        sampling.on_grid(image.data, image.grid.shape, affine.from_parts(np.eye(3) * scale, 0, middle))
        for scale in (1 - VOXEL, 1 + VOXEL)
    )
    return above(inner.minimum(outer).mul_(_DIP).sub_(image.data), 0)


def _median(volumes: Sequence[Tensor]) -> Tensor:
    """By a sorting network, which for a few volumes is many times as fast as `torch.median`."""
    ranked = list(volumes)
    for a in range(len(ranked) // 2 + 1):
        for b in range(a + 1, len(ranked)):
            ranked[a], ranked[b] = ranked[a].minimum(ranked[b]), ranked[a].maximum(ranked[b])
    return (ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2
