"""The reference that a cohort's scan is reconciled with: the median of the scans nearest to its age."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.preprocess.outline import MOST_EXCESS, MOST_LACKING
from atlas.preprocess.steps import Screening
from atlas.registration.affine.interior import Interior

PEERS = 9
_SHARING = 3  # scans that follow each other in age, and have one reference


def nearest(ages: np.ndarray, scan: int, candidates: Sequence[int]) -> list[int]:
    """A scan's peers among the `candidates`. `ages` increase. Ties are broken evenly across the cohort."""
    rows, first = np.array(candidates), scan - scan % _SHARING
    distances = np.abs(ages[rows] - np.median(ages[first : first + _SHARING]))
    return sorted(rows[np.lexsort((rows * 0.6180339887 % 1, distances))[:PEERS]].tolist())


def typical_size(affines: Sequence[np.ndarray]) -> np.ndarray:
    """The median size and shear of some affines from one space, as a 4×4 stretch of that space."""
    stretch = np.median([affine.log_stretch(matrix[:3, :3]) for matrix in affines], axis=0)
    return affine.from_parts(affine.exp_stretch(stretch))


def median(parts: Iterable[tuple[Interior, np.ndarray]], grid: Grid, size: np.ndarray) -> Interior:
    """Of scans that are each pulled onto `grid` through an affine, and then stretched to a real `size`."""
    return replace(
        Interior.median([part.pulled(matrix, grid) for part, matrix in parts]), grid=grid.moved(size)
    )


def trusted(screenings: Sequence[Screening], usual: Sequence[int]) -> list[int]:
    """Those of the `usual` scans that need no repair, and so can show what the others need.

    Fluid around a brain is never cut off. So if a quarter of the masks keep far more of it than their
    peers, those are right, and all the others may be tight. If no scan is sound, the least faulty one serves.
    """
    wider = [n for n in usual if screenings[n].disagreement.fluid > MOST_LACKING]
    if 4 * len(wider) >= len(usual):
        return wider

    def fault(n: int) -> tuple[bool, float]:
        own = screenings[n].disagreement
        return screenings[n].is_biased, max(own.too_narrow, own.excess / MOST_EXCESS)

    return [n for n in usual if screenings[n].is_sound] or [min(usual, key=fault)]
