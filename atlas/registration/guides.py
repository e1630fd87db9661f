"""Label maps as driving channels: one smooth map for each of some groups of labels."""

from collections.abc import Collection, Mapping, Sequence

import torch

from atlas.errors import InputError
from atlas.geometry.image import Image
from atlas.ops import filters

Guides = dict[str, list[list[int]]]  # by label set, the labels in each of its maps

_SMOOTHING = 0.7  # voxels


def choose_guides(
    present: Mapping[str, Collection[int]],
    wanted: Mapping[str, Sequence[int | Sequence[int]]],
    partners: Mapping[str, Mapping[int, int]] | None = None,
) -> Guides:
    """Return the `wanted` groups of each label set in `present`, or else groups that show all its boundaries.

    In a symmetric atlas, a label and its partner share their maps.
    """
    guides = {}
    for name, labels in present.items():
        partner = (partners or {}).get(name, {})
        groups = [[group] if isinstance(group, int) else list(group) for group in wanted.get(name, ())]
        if absent := sorted({label for group in groups for label in group} - set(labels)):
            raise InputError(f"`registration.guides.{name}`: no scan has the labels {absent}.")
        groups = groups or _bit_planes(sorted({min(label, partner.get(label, label)) for label in labels}))
        guides[name] = [sorted({*group, *(partner.get(n, n) for n in group)}) for group in groups]
    return guides


def channel_weights(drivers: Mapping[str, float], guides: Guides) -> tuple[float, ...]:
    """A weight for each channel of `PreparedScan.driver`. The maps of a label set share its weight."""
    counts = {name: len(guides[name]) if name in guides else 1 for name in drivers}
    return tuple(drivers[name] / count for name, count in counts.items() for _ in range(count))


def smooth_map(labels: Image, group: Sequence[int]) -> Image:
    inside = torch.isin(labels.data, labels.data.new_tensor(group))
    return Image(filters.gaussian(inside.float(), _SMOOTHING), labels.grid)


def _bit_planes(labels: Sequence[int]) -> list[list[int]]:
    """Return the fewest groups that tell all labels and the background apart: one per bit of their rank."""
    bits = range(max(1, len(labels).bit_length()))
    return [[label for rank, label in enumerate(labels, 1) if rank >> bit & 1] for bit in bits]
