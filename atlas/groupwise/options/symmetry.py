"""A mirror-symmetric atlas: the mean of the scans and of their mirror images.

Against a symmetric template, a scan's mirror image would get the mirror image of the scan's map. So none is
registered: each mean is averaged with its own reflection. Every grid is centred on the plane, and a
reflection only reverses the first axis.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.groupwise.alignment import Space
from atlas.groupwise.final import Contents, LabelSums, Sums, finish
from atlas.groupwise.options.sides import Partners
from atlas.groupwise.template import Patch, Template
from atlas.ops.labels import Votes
from atlas.registration.support import Supported

_SIGNS = np.array([-1.0, 1.0, 1.0])
_TIE_BREAK = 1 - 1e-6


def symmetric_space(space: Space) -> Space:
    """Remove shear across the mid-sagittal plane, and centre both grids on that plane.

    The working grid has voxels in the plane, or its lattice would not be symmetric. The released grid has
    none, since a voxel there could be neither left nor right.
    """
    x, stretches = space.size.centre[0], space.size.log_stretches
    return replace(
        space,
        size=replace(space.size, log_stretches=symmetric_stretches(stretches)),
        working=_centred(space.working, x, odd=True),
        released=_centred(space.released, x, odd=False),
    )


def symmetric_grid(grid: Grid, like: Grid) -> Grid:
    """Widen a coarser working grid so that it and its lattice are symmetric about the plane of `like`."""
    return _centred(grid, float(like.corners()[:, 0].mean()), odd=True)


def symmetric_stretches(log_stretches: np.ndarray) -> np.ndarray:
    return log_stretches * (np.outer(_SIGNS, _SIGNS) > 0)


def _centred(grid: Grid, x: float, *, odd: bool) -> Grid:
    spacing = grid.spacing[0]
    half_width = np.abs(grid.corners()[:, 0] - x).max() / spacing
    width = 2 * int(np.ceil(half_width + (0 if odd else 0.5) - 1e-3)) + odd
    return grid.region(((x - grid.affine[0, 3]) / spacing - (width - 1) / 2, 0, 0), (width, *grid.shape[1:]))


def symmetric_image(template: Supported) -> Supported:
    """The mean of a working template and its mirror image. Partner labels share their guides' maps."""
    image, unknown = template.image, template.unknown
    either = unknown and Image(unknown.data.maximum(unknown.data.flip(0)), unknown.grid)
    return Supported(Image((image.data + image.data.flip(0)) / 2, image.grid), either)


def symmetric_field(field: Field) -> Field:
    """The Log-Euclidean mean of a velocity and its mirror image."""
    return Field((field.vectors + field.vectors.flip(0) * field.vectors.new_tensor(_SIGNS)) / 2, field.grid)


def symmetric_template(parts: Iterable[Sums], contents: Contents, partners: Partners) -> Template:
    """Make the final template, mirror images included, from the sums over the unmirrored scans."""
    template = finish((_with_mirror_images(part, contents, partners) for part in parts), contents)
    return replace(
        template,
        channels={name: (v + v[::-1]) / 2 for name, v in template.channels.items()},  # rounding in sharpening
        labels={
            name: _without_ties(patches, partners.get(name, {}), contents.grid.shape[0])
            for name, patches in template.labels.items()
        },
    )


def _with_mirror_images(part: Sums, contents: Contents, partners: Partners) -> Sums:
    def doubled(sums: list[Tensor]) -> list[Tensor]:
        return [volume + volume.flip(0) for volume in sums]

    return replace(
        part,
        weight=2 * part.weight,
        mask=doubled(part.mask),
        log_jacobian=doubled(part.log_jacobian),
        channels={name: doubled(sums) for name, sums in part.channels.items()},
        labels={
            name: _with_mirrored_votes(sums, contents.label_values[name], partners.get(name, {}))
            for name, sums in part.labels.items()
        },
    )


def _with_mirrored_votes(sums: LabelSums, values: Sequence[int], partners: Mapping[int, int]) -> LabelSums:
    width, depth, height = sums.total.shape
    votes = Votes(values, (width, depth, height), sums.total.device)
    votes.merge(sums.boxes, sums.flat)
    boxes, flipped = np.tile([votes.shape, (0, 0, 0)], (len(values), 1, 1)), {}
    for value, start, patch in votes.patches():
        n = values.index(partners.get(value, value))
        boxes[n, 0] = width - start[0] - len(patch), *start[1:]
        boxes[n, 1] = boxes[n, 0] + patch.shape
        flipped[n] = patch.flip(0).flatten()
    votes.merge(boxes, torch.cat([sums.flat[:0], *(flipped[n] for n in sorted(flipped))]))
    return LabelSums(votes.boxes, votes.flat, sums.total + sums.total.flip(0))


def _without_ties(patches: Mapping[int, Patch], partners: Mapping[int, int], width: int) -> dict[int, Patch]:
    """Break ties between probabilities, so that the map of the likeliest label is symmetric.

    `most_likely` picks the first of equal labels. So partners are listed next to each other, and each is
    lowered slightly on its partner's side.
    """
    ordered = {}
    for value in sorted(patches, key=lambda label: min(label, partners.get(label, label))):
        patch = ordered[value] = patches[value]
        if value in partners:
            is_right = patch.start[0] + np.arange(len(patch.values)) >= width / 2
            profile = patch.values.sum((1, 2), dtype=float)
            is_far = is_right != (profile[is_right].sum() > profile[~is_right].sum())
            factors = np.where(is_far, _TIE_BREAK, 1).astype(np.float32)
            ordered[value] = Patch(patch.start, patch.values * factors[:, None, None])
    return ordered
