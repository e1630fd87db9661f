"""Left and right: which label is the mirror image of which."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from atlas.geometry import affine
from atlas.geometry.image import Image

Partners = dict[str, dict[int, int]]  # by label set, both ways. A label that is not listed mirrors itself.

_SIDES = (("left", "right"), ("lh", "rh"), ("l", "r"))  # the least ambiguous first
_LEAST_RATIO = 0.1  # of two partners' volumes: below it, the smaller is a few stray voxels
ONE_SIDED = 0.9  # of a label's volume


def pair_by_name(names: Mapping[int, str], volumes: Mapping[int, float]) -> dict[int, int]:
    """Pair the labels whose names differ only in left and right, if both occur in the cohort.

    Both must occur because some tables call a bilateral label "Left", and list a "Right" that no scan uses.
    """
    by_words = defaultdict(list)
    for label in sorted(volumes.keys() & names.keys()):
        by_words[_words(names[label])].append(label)
    partners = {}
    for words, labels in by_words.items():
        both = labels + by_words.get(_other_side(words), [])
        if len(labels) == 1 and len(set(both)) == len(both) == 2:
            smaller, larger = sorted(volumes[label] for label in both)
            if smaller >= _LEAST_RATIO * larger:
                partners[both[0]] = both[1]
    return partners


def rightward_shares(labels: Image, matrix: np.ndarray, x: float) -> dict[int, float]:
    """The share of each label that lies right of the plane at `x`, in the space that `matrix` maps from."""
    data = labels.numpy()
    indices = np.argwhere(data)
    is_right = affine.apply(np.linalg.solve(matrix, labels.grid.affine), indices)[:, 0] > x
    values, places, counts = np.unique(data[tuple(indices.T)], return_inverse=True, return_counts=True)
    return dict(zip(values.tolist(), (np.bincount(places, is_right) / counts).tolist(), strict=True))


def _words(name: str) -> tuple[str, ...]:
    """Split a name such as `ctx-lh-insula`, `Caudate_L` or `LeftVentralDC` into lower-case words."""
    spaced = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))


def _other_side(words: tuple[str, ...]) -> tuple[str, ...]:
    """Swap left and right in the words. Words that name no side are returned unchanged."""
    for left, right in _SIDES:
        if left in words or right in words:
            return tuple({left: right, right: left}.get(word, word) for word in words)
    return words
