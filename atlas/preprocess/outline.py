"""An outline that is not the brain's: a whole head, a loose or tight mask, a lost lobe or missing slices.

These are one fault. The reference's outline is carried to the scan by their interiors. What the scan shows
beyond it is cut off, and what the scan lacks within it is unknown.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # its subpackages load on first use
import torch
from torch import Tensor

from atlas.geometry import affine, field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box, resample, row_ends, sample
from atlas.geometry.transform import Transform
from atlas.ops import filters
from atlas.preprocess.sample import sample_of
from atlas.registration.affine.interior import PARTLY, InteriorFit
from atlas.registration.pairing import cuts_anatomy
from atlas.registration.scan import MARGIN, Channel, PreparedScan

# Shares of the brain's volume that clean scans do not reach, even against another site's atlas. There they
# have up to 0.14 of excess, 0.20 lacking and 0.007 of either in one place (docs/explanation/repairs.md).
MOST_EXCESS, MOST_LACKING, MOST_LOCAL = 0.16, 0.22, 0.01
_LEAST_LIMIT = 0.1  # clean adults and mice have at most 0.06 of excess
_PER_MISFIT = 0.7  # clean scans differ by at most 0.57 times (1 − the interiors' local correlation)
# In coarse voxels: clean outlines stay within the first, and the fluid of 23 weeks within the second.
_DEEP, _THICKEST_FLUID = 2.5, 4
_PURE_FLUID = 0.995  # the quantile at which three fetuses with tight masks have the level of their ventricles

# Those below were measured on fetuses and weekly averages: 9 clean ones, 7 with loose masks, and 5 heads.
# The gain and the blur, in coarse voxels, of a sheet of fluid. Without them, clean scans have 0.21 of excess.
_SHEET_GAIN, _SHEET_BLUR = 2.5, 0.6
# The blur, in coarse voxels, and the level that widen a cut in fluid. Without them, it keeps up to 5% less.
_EDGE_BLUR, _EDGE_LEVEL = 1 / 3, 0.15
# The share and the blur of a vote on what is fluid. By single voxels, fluid fills 0.5 to 0.7 of what a tight
# mask lacks, and not 0.7 to 0.9. At a share of one half, clean scans have 0.16 of excess.
_VOTE_SHARE, _VOTE_BLUR = 0.4, 1.5
_DARK_EDGE = 0.4  # if fluid is dark: at this level six clean adults' carried outlines have their own volume
_DARK = 0.5  # of the level of tissue: bone. Without it, volumes are up to 10% further off.
_BROAD = 0.2  # of a voxel's neighbours: if one is enough, growth leaks through a skull and adds up to 6%
_ROOM = 2  # coarse voxels around a completed outline, for its soft edge. It was not fitted to data.


@dataclass(frozen=True)
class Disagreement:
    """How a scan's outline differs from the carried one, in shares of the brain's volume."""

    excess: float = 0.0  # what the scan has beyond it, other than fluid
    fluid: float = 0.0
    lacking: float = 0.0
    stray: float = 0.0  # the part of `excess` that lies far out
    lost: float = 0.0  # the part of `lacking` that lies deep within
    fit: float = 1.0  # the local correlation of the interiors
    unstripped: bool = False  # whether the scan is a head, and the reference a brain
    shows_fluid: bool = False

    @classmethod
    def of(cls, scan: PreparedScan, fit: InteriorFit) -> Self:
        """Compare a scan's outline with the one that `fit` carries to it. Heads, or regions, always agree."""
        if scan.is_region or (scan.is_head and fit.reference.is_head):
            return cls(fit=fit.score)
        grid = _holding(fit, fit.scan.grid, scan.mask)
        own = resample(Image(fit.scan.outline, fit.scan.grid), grid).data
        points = fit.inverse.voxels(grid, fit.reference.grid, own.device)
        widened = carried = sample(fit.reference.outline, points)
        seen = scan.coverage(Transform().voxels(grid, scan.image.grid, own.device))
        if fit.reference.fluid is not None:
            sheet = _with_fluid(carried > 0.5, resample(fit.scan.image, grid), fit) & (carried <= 0.5)
            widened = carried.maximum(filters.gaussian(_SHEET_GAIN * sheet, _SHEET_BLUR).clamp(max=1))
        comparable = (
            own * (sample(fit.reference.beyond, points) < PARTLY) if fit.reference.beyond.any() else own
        )
        excess, lacking = (comparable - widened).clamp(min=0), (carried - own).clamp(min=0) * seen
        fluid = (comparable - carried).clamp(min=0) - excess
        local = _local(excess, widened < 0.5, own), _local(lacking, carried > 0.5, own)
        volumes = np.array([float(excess.sum()), float(fluid.sum()), float(lacking.sum()), *local])
        a, b, c, d, e = (volumes / (float((carried * seen).sum()) + 1e-6)).tolist()
        return cls(a, b, c, d, e, fit.score, scan.is_head, fit.reference.fluid is not None)

    @property
    def too_wide(self) -> float:
        """The excess, in times its limit. That is wider if fluid is bright, since sites keep more or less."""
        return max(
            self.excess / (self._limit(MOST_EXCESS) if self.shows_fluid else _LEAST_LIMIT),
            self.stray / MOST_LOCAL,
        )

    @property
    def too_narrow(self) -> float:
        """What the scan lacks, in times its limit."""
        return max(self.lacking / self._limit(MOST_LACKING), self.lost / MOST_LOCAL)

    def doubts(self) -> list[str]:
        """What is wrong with an outline that was not repaired, as sentences for the user."""
        if self.unstripped:
            return ["It shows a whole head, and was not cut to its brain. Give it a mask."]
        faults = (
            (self.too_wide, f"holds {self.excess:.0%} more"),
            (self.too_narrow, f"lacks {self.lacking:.0%}"),
        )
        return [
            f"Its outline {fault} of a brain's volume, by what lies inside it. Check its mask."
            for degree, fault in faults
            if degree > 1
        ]

    def _limit(self, most: float) -> float:
        """A limit of up to `most`. The better two interiors fit, the less their outlines differ by nature."""
        return min(max(_PER_MISFIT * (1 - self.fit), _LEAST_LIMIT), most)


def cut_to_outline(scan: PreparedScan, fit: InteriorFit) -> PreparedScan:
    """The scan without what lies beyond the carried outline. Bright fluid that adjoins the outline stays."""
    grid = scan.image.grid
    carried = fit.to_scan(fit.reference.outline, grid) > (0.5 if fit.reference.fluid else _DARK_EDGE)
    kept = up_to_skull(_with_fluid(carried, scan.image, fit), scan, fit)
    if fit.reference.fluid:  # the edge of fluid is soft, and its outer half is as dark as tissue
        blur = _EDGE_BLUR * fit.scan.grid.voxel_size / grid.spacing
        kept |= filters.gaussian(kept.float(), blur) > _EDGE_LEVEL
    if not scan.is_head:  # the reference says nothing of what its field of view does not hold
        kept |= fit.to_scan(fit.reference.beyond, grid) > PARTLY
    mask = Image((kept & ((scan.mask.data > 0.5) | scan.is_head)).float(), grid)
    channels = {name: _cut(channel, mask) for name, channel in scan.channels.items()}
    return _renormalised(replace(scan, channels=channels, is_head=False), mask).with_labels_in(mask)


def completed(scan: PreparedScan, fit: InteriorFit) -> PreparedScan:
    """The scan with the carried outline added to its own. What that adds is unknown.

    It is filled with the reference's values, so that the scan has a whole brain's shape and level. Where
    those are mostly bright fluid, the scan's own edge is that of the cortex, and fluid is assumed.
    """
    channels, fluid = {}, None if fit.reference.is_head else fit.reference.fluid
    for name, channel in scan.channels.items():
        grid = _holding(fit, channel.image.grid, scan.mask)
        own, values = resample(scan.mask, grid).data > 0.5, resample(channel.image, grid).data
        added = (fit.to_scan(fit.reference.outline, grid) > 0.5) & ~own
        assumed, level = torch.zeros_like(added), _level(values, own)
        if name in fit.reference.channels:
            theirs = fit.to_scan(fit.reference.channels[name], grid)
            gain = level / _level(theirs, own)
            values = values.where(~added, theirs * gain)
            if fluid and channel is scan.first:
                assumed = added & _mostly(fit.to_scan(fit.reference.unblurred, grid) > 1, added, grid, fit)
                ventricles = np.quantile(sample_of(values[own]).cpu().numpy(), _PURE_FLUID)
                values = values.where(~assumed, max(fluid * gain, float(ventricles)))
        unknown = filters.dilate(added & ~assumed, 1) & ~own & ~assumed  # nor is it known just where it ends
        if channel.unknown is not None:
            unknown |= resample(channel.unknown, grid).data > 0.5
        hidden, guiding = (Image(x.float(), grid) if x.any() else None for x in (unknown, assumed))
        channels[name] = replace(
            channel, image=Image(values, grid), unknown=hidden, assumed=guiding, stripped=True
        )
        if channel is scan.first:
            mask = Image((own | added).float(), grid)
    return _renormalised(replace(scan, channels=channels), mask)


def _mostly(marked: Tensor, among: Tensor, grid: Grid, fit: InteriorFit) -> Tensor:
    """Where at least `_VOTE_SHARE` of the nearby voxels of `among` are `marked`."""
    blur = _VOTE_BLUR * fit.scan.grid.voxel_size / grid.spacing
    return filters.gaussian(among * (marked.float() - _VOTE_SHARE), blur) > 0


def _with_fluid(brain: Tensor, image: Image, fit: InteriorFit) -> Tensor:
    """A boolean mask, grown through any sheet of an image that looks like fluid, if fluid is bright.

    How much fluid lies around a brain varies too much to be carried. Nothing grows across a dark skull.
    """
    if fit.reference.fluid is None or not brain.any():
        return brain
    values, scale = image.data / _level(image.data, brain), _fineness(image.grid, fit)
    bright, reach = values > 1, round(_DEEP * scale)
    tissue = values > _DARK
    near = brain & tissue  # a carried outline that reaches into the skull must not grow from there
    for _ in range(reach):  # the carried outline may end within the cortex
        near = near | (tissue & (filters.window_mean(near.float(), 1) > _BROAD))
    near |= brain
    front, grown = near & ~brain, torch.zeros_like(brain)
    for _ in range(round(_THICKEST_FLUID * scale)):
        if not (more := front & bright & _mostly(bright, front, image.grid, fit)).any():
            break
        grown |= more
        front = filters.dilate(grown, 1) & ~grown & ~near
    closed = ~filters.dilate(~filters.dilate(brain | grown, reach // 2), reach // 2)
    return brain | grown | (closed & near)


def up_to_skull(brain: Tensor, scan: PreparedScan, fit: InteriorFit) -> Tensor:
    """A boolean mask, grown over the tissue that a dark skull closes in. Where there is none, it stays."""
    image = scan.image
    rounds = round(_THICKEST_FLUID * _fineness(image.grid, fit))
    tissue = image.data > _DARK * _level(image.data, brain)
    free, grown, front = tissue & ~brain, torch.zeros_like(brain), brain & tissue
    for _ in range(rounds):
        front = filters.dilate(front, 1) & free & ~grown
        grown |= front
    leaked = front | (scan.mask.data < 0.5)  # what still grows, or has reached the outside, met no skull
    for _ in range(rounds):
        leaked = filters.dilate(leaked, 1) & grown
    return brain | (grown & ~leaked)


def _local(difference: Tensor, side: Tensor, own: Tensor) -> float:
    """The part of a difference, in voxels, that lies far deeper in `side` than most of the outline `own`."""
    if not (difference > 0.5).any() or side.all():
        return 0.0
    inside, marked = own > 0.5, side.cpu().numpy()
    edge = (inside & filters.dilate(~inside, 1)).cpu().numpy()
    cap = round(2 * _DEEP)  # for speed alone: it suffices for any outline that is about right
    squares = _squared_depth(marked, cap)
    if (far := _DEEP + np.median(np.sqrt(squares[edge], dtype=float))) >= cap:
        squares = scipy.ndimage.distance_transform_edt(marked) ** 2
        far = _DEEP + np.median(np.sqrt(squares[edge]))
    return float(difference.cpu().numpy()[squares > far**2].sum())


def _squared_depth(mask: np.ndarray, cap: int) -> np.ndarray:
    """The squared distance from each voxel of a mask to its outside, up to a `cap` of at most 11 voxels."""
    squares = mask * np.uint8(cap**2)
    for axis in range(3):
        before, after = np.moveaxis(squares, axis, 0), np.moveaxis(squares := squares.copy(), axis, 0)
        for step in range(1, cap):
            further = before + np.uint8(step**2)
            np.minimum(after[step:], further[:-step], out=after[step:])
            np.minimum(after[:-step], further[step:], out=after[:-step])
    return squares


def _fineness(grid: Grid, fit: InteriorFit) -> float:
    """How many voxels of `grid` span a coarse one, and at least 1."""
    return max(1.0, fit.scan.grid.voxel_size / grid.voxel_size)


def _level(values: Tensor, weight: Tensor) -> float:
    """The weighted mean magnitude, or 1 if that is 0."""
    return float((values.abs() * weight).sum() / weight.sum().clamp(min=1)) or 1.0


def _holding(fit: InteriorFit, grid: Grid, mask: Image) -> Grid:
    """A grid in the scan's space, with as many more voxels as it needs to hold the carried outline.

    It gains none where the field of view cuts the scan's `mask`.
    """
    flow = field.exp(fit.velocity)
    index = row_ends(
        (resample(Image(fit.reference.outline, fit.reference.grid), flow.grid).data > PARTLY).cpu().numpy()
    )
    points = flow.grid.world(index) + flow.vectors.cpu().numpy()[tuple(index.T)]
    voxels, last = affine.apply(grid.inverse @ fit.matrix, points), np.array(grid.shape) - 1
    margin = _ROOM * fit.scan.grid.voxel_size / grid.spacing
    room = np.array([margin - voxels.min(0), voxels.max(0) + margin - last]).clip(0, 2 * last)
    before, after = np.ceil(room) * [~cuts_anatomy(mask.data, end) for end in (0, -1)]
    return grid.region(-before, grid.shape + before + after)


def _cut(channel: Channel, mask: Image) -> Channel:
    inside = resample(mask, channel.image.grid).data > 0.5
    first, last = bounding_box(inside)
    first, stop = np.maximum(first - MARGIN, 0), np.minimum(last + MARGIN + 1, inside.shape)
    box, grid = tuple(map(slice, first, stop)), channel.image.grid.region(first, stop - first)
    cut = channel.with_each(lambda image: Image((image.data * inside)[box].contiguous(), grid))
    return replace(cut, stripped=True)


def _renormalised(scan: PreparedScan, mask: Image) -> PreparedScan:
    """The scan with a new mask, in which each channel has the level 1."""
    channels = {}
    for name, channel in scan.channels.items():
        data, grid = channel.image.data, channel.image.grid
        level = _level(data, resample(mask, grid).data)
        channels[name] = replace(channel, image=Image(data / level, grid), level=channel.level * level)
    grid = scan.image.grid
    return replace(scan, channels=channels, mask=Image(resample(mask, grid).data.round(), grid))
