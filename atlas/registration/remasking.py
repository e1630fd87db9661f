"""Giving a scan the kind of mask that other scans have, so that their outlines mean the same.

The donors are registered to the scan by what both show, and their masks are carried to it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from atlas.geometry.affine import apply
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample, row_ends
from atlas.ops import filters
from atlas.registration import affine
from atlas.registration.mask_kind import MaskKind, coarse, eroded, relative_brightness
from atlas.registration.prepare import MARGIN
from atlas.registration.register import Registration, Start, register
from atlas.registration.scan import Channel, PreparedScan
from atlas.registration.settings import Settings

_SETTINGS = Settings(diffusion=3.0, difference=False)  # stiff: the outline follows the anatomy inside it
_DETAIL = 30  # voxels to the radius of gyration
_FOUND = 0.4  # mean local correlation
_SKULL = 0.3  # of the brain's mean
_MOSTLY_BRAIN = 0.9  # of the foreground
_ROOM = 0.25  # of the brain's extent, on each side, for fluid


def masked_alike(a: PreparedScan, b: PreparedScan) -> tuple[PreparedScan, PreparedScan]:
    """Both scans, of which a head has been stripped, or else a tight mask widened, to suit the other."""
    ours, theirs = MaskKind.of(a), MaskKind.of(b)
    if a.is_head > b.is_head or ours.is_tighter_than(theirs):
        return remasked(a, [b]), b
    if b.is_head > a.is_head or theirs.is_tighter_than(ours):
        return a, remasked(b, [a])
    return a, b


def remasked(scan: PreparedScan, donors: Sequence[PreparedScan]) -> PreparedScan:
    """The scan with the mask of the `donors`, which are all of one other kind, and a note that says so."""
    alike = _stripped(scan, donors) if scan.is_head else _with_other_rim(scan, donors)
    return replace(alike, mask_note=alike.notes[-1]) if alike.notes != scan.notes else alike


def _with_other_rim(scan: PreparedScan, donors: Sequence[PreparedScan]) -> PreparedScan:
    ours, theirs = MaskKind.of(scan), MaskKind.of(donors[0])
    widen, fluid = ours.rim < theirs.rim, max(ours, theirs, key=lambda kind: kind.rim).fluid
    grid = scan.mask.grid
    room = np.ceil(_ROOM * np.array(grid.shape) * (np.array(grid.shape) > 1)).astype(int) * widen
    grid = grid.region(-room, grid.shape + 2 * room)
    view, own = _without_fluid(scan, fluid), resample(scan.mask, grid).data > 0.5
    fits = [(register(_without_fluid(donor, fluid), view, _SETTINGS), donor) for donor in donors]
    carried = _carried(fits, grid)
    if carried is None:
        return scan.noting("its mask differs in kind from the others, and could not be made like them.")
    if not widen:
        darkness = resample(view.image, grid).data
        kept = own & (eroded(carried, 2) | (filters.dilate(carried, 1) & (darkness > 0.8)))
        kept = (
            torch.from_numpy(ndimage.binary_fill_holes(kept.cpu().numpy().squeeze())).to(own).view(own.shape)
        )
        return _within(scan, Image(kept.float(), grid)).noting(
            "its mask differs in kind: it keeps the fluid around the cortex, where the others do not. "
            "That fluid was cut off."
        )
    return _within(scan, Image((own | carried).float(), grid), fluid).noting(
        "its mask differs in kind: it stops at the cortex, where others keep the fluid around it. "
        "Fluid was assumed there for registration, and counts as not seen."
    )


def _stripped(head: PreparedScan, donors: Sequence[PreparedScan]) -> PreparedScan:
    whole, grid = _as_scan(head.image.channel(0), head.unknown), head.mask.grid
    fits = [(_within_head(donor, whole), donor) for donor in donors]
    brain = _carried(fits, grid)
    if brain is not None:  # once more without the scalp, whose blur has pushed the outline inward
        bare = _as_scan(_short_of_skull(whole.image, brain), head.unknown)
        for n, (fit, donor) in enumerate(fits):
            small = _as_scan(coarse(donor.image, _DETAIL), donor.unknown)
            fits[n] = register(small, bare, _SETTINGS, Start(fit.affine, is_final=True)), donor
        brain = _carried(fits, grid)
    if brain is None:
        return head.noting("it has no mask, and no brain like the others' was found in it. Give it a mask.")
    if (head.mask.data * brain).sum() > _MOSTLY_BRAIN * head.mask.data.sum():
        return replace(head, is_head=False)  # a stripped brain in noise
    return _within(head, Image(brain.float(), head.mask.grid)).noting(
        "it shows the whole head and has no mask. A brain mask was carried to it by registration."
    )


def _within_head(donor: PreparedScan, head: PreparedScan) -> Registration:
    """What lies a little beyond the donor's mask is unknown, as it is the skull in the head."""
    image = coarse(donor.image, _DETAIL)
    brain = resample(donor.mask, image.grid).data > 0.5
    near, far = (Image((~filters.dilate(brain, n)).float(), image.grid) for n in (1, 2))
    matrix = affine.find_within(image, head.image, (near, head.unknown))
    return register(_as_scan(image, far), head, _SETTINGS, Start(matrix, is_final=True))


def _short_of_skull(head: Image, brain: Tensor) -> Image:
    """The part of a head that can be reached from within a rough brain mask without crossing a dark voxel."""
    bright = (head.data > _SKULL * head.data[brain].mean()).cpu().numpy()
    reached = ndimage.binary_dilation(eroded(brain, 1).cpu().numpy(), iterations=4, mask=bright)
    return Image(head.data * torch.from_numpy(reached).to(brain.device), head.grid)


def _carried(fits: Sequence[tuple[Registration, PreparedScan]], grid: Grid) -> Tensor | None:
    """The donors' majority mask on a grid of the scan, without those that did not fit."""
    masks = [resample(d.mask, grid, fit.inverse()).data for fit, d in fits if fit.agreement() > _FOUND]
    return torch.stack(masks).mean(0) > 0.5 if masks else None


def _without_fluid(scan: PreparedScan, fluid: float) -> PreparedScan:
    """A negative of the scan, in which fluid is 0 like the background, so that no mask shows."""
    image = coarse(scan.image, _DETAIL)
    relative, inside = relative_brightness(image.data)
    negative = ((fluid - relative) / (fluid - 1)).clamp(0, 2) * inside
    tissue = filters.dilate(eroded(negative > 0.4, 1), 1)  # drops the dim voxels at a loose mask's edge
    return _as_scan(Image(negative * tissue, image.grid), scan.unknown)


def _as_scan(image: Image, unknown: Image | None) -> PreparedScan:
    scan = PreparedScan.of(image)
    return replace(
        scan, channels={"": replace(scan.first, unknown=unknown and resample(unknown, image.grid))}
    )


def _within(scan: PreparedScan, mask: Image, fluid: float | None = None) -> PreparedScan:
    """The scan cut to a new mask and normalised again. What the mask adds is `fluid` times tissue."""
    channels = {
        name: _channel_within(channel, scan.mask, mask, fluid if channel is scan.first else fluid and 0.0)
        for name, channel in scan.channels.items()
    }
    grid = next(iter(channels.values())).image.grid
    return replace(
        scan, channels=channels, mask=Image(resample(mask, grid).data.round(), grid), is_head=False
    )


def _channel_within(channel: Channel, old: Image, new: Image, fluid: float | None) -> Channel:
    grid = _grid_around(new, channel.view)
    before, after = (resample(mask, grid).data > 0.5 for mask in (old, new))
    data, added = resample(channel.image, grid).data, after & ~before & (fluid is not None)
    layers = data.view(*grid.shape, -1).mul_(after[..., None])  # a template may have several
    layers[..., 0][added] = (fluid or 0.0) * layers[..., 0][before & after].mean().nan_to_num()
    level = float(layers[..., 0][after].abs().mean().nan_to_num()) or 1.0
    return replace(
        channel,
        image=Image(data / level, grid),
        level=channel.level * level,
        stripped=True,
        unknown=channel.unknown and Image(resample(channel.unknown, grid).data.round(), grid),
        assumed=Image(added.float(), grid) if added.any() else None,
    )


def _grid_around(mask: Image, view: Grid) -> Grid:
    """The part of a field of view that holds a mask."""
    points = apply(view.inverse, mask.grid.world(row_ends(mask.numpy() > 0)))
    ends = np.rint([points.min(0) - MARGIN, points.max(0) + MARGIN])
    first, last = ends.clip(0, np.array(view.shape) - 1)
    return view.region(first, last - first + 1)
