"""Labels that belong to the atlas: they are given at some ages, and growth carries them to the others."""

from collections.abc import Collection

import numpy as np
import scipy  # its subpackages load on first use

from atlas.analysis.scan.refinement import default_strength
from atlas.groupwise.template import Patch, most_likely

Patches = dict[int, Patch]  # probabilities by label

_WHOLE = 0.5  # of the brain: a set that labels less has no tissues whose intensities could be told apart


def indicators(labels: np.ndarray, where: np.ndarray | None = None) -> Patches:
    """Each label's probability of 1 or 0, `where` a boolean mask is set. By default that is all but 0."""
    where = labels > 0 if where is None else where
    values, ranks = np.unique(labels[where]), np.zeros(labels.shape, np.int32)
    ranks[where] = values.searchsorted(labels[where]) + 1
    return {
        int(values[n]): Patch(tuple(side.start for side in box), (ranks[box] == n + 1).astype(np.float32))
        for n, box in enumerate(scipy.ndimage.find_objects(ranks))
    }


def corrected(patches: Patches, labels: np.ndarray, changes: Patches) -> tuple[Patches, np.ndarray]:
    """A knot's probabilities and label map after `changes`, which say how much of a voxel got each label.

    The label 0 stands for erasing. A voxel of the map can only take a label that was carried to it.
    """
    x, y, z = labels.shape
    kept = 1 - sum((patch.dense((x, y, z)) for patch in changes.values()), np.zeros((x, y, z), np.float32))
    patches = {value: Patch(p.start, p.values * kept[p.box].clip(0)) for value, p in patches.items()}
    for value, change in changes.items():
        if value:
            patches[value] = patches[value].plus(change) if value in patches else change
    likeliest, labels = most_likely(patches, (x, y, z)), labels.copy()
    for value, change in changes.items():
        labels[change.box][(likeliest[change.box] == value) & (change.values > 0)] = value
    return patches, labels


def without_absent(changes: Patches, here: Collection[int], anywhere: Collection[int]) -> Patches:
    """The changes that may reach an age. A label that only some ages have stays at those."""
    return {value: patch for value, patch in changes.items() if value in here or value not in anywhere}


def overlap(a: np.ndarray, b: np.ndarray) -> float:
    """The Dice overlap of two label maps or masks, over all their labels together."""
    return (
        2 * int(np.count_nonzero((a == b) & (a > 0))) / max(int(np.count_nonzero(a) + np.count_nonzero(b)), 1)
    )


def refinement_for(labels: int, filled: float) -> float:
    """The strength of refinement for a set that no build has tried. It labels this share of the brain."""
    return default_strength(labels) if filled > _WHOLE else 0.0
