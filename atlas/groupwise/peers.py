"""The reference for repairing a scan of a cohort: the median of its peers, the scans nearest in age."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.preprocess.outline import MOST_EXCESS, MOST_LACKING
from atlas.preprocess.steps import Screening
from atlas.registration.affine.interior import Interior

PEERS = 9
_SHARING = 3  # this many scans of consecutive ages share one reference


def nearest(ages: np.ndarray, scan: int, candidates: Sequence[int]) -> list[int]:
    """Return a scan's peers among the `candidates`. `ages` is sorted. Ties are spread over the cohort."""
    rows, first = np.array(candidates), scan - scan % _SHARING
    distances = np.abs(ages[rows] - np.median(ages[first : first + _SHARING]))
    return sorted(rows[np.lexsort((rows * 0.6180339887 % 1, distances))[:PEERS]].tolist())


def typical_size(affines: Sequence[np.ndarray]) -> np.ndarray:
    """Return the median size and shear of affines from one space, as a 4×4 stretch of that space."""
    stretch = np.median([affine.log_stretch(matrix[:3, :3]) for matrix in affines], axis=0)
    return affine.from_parts(affine.exp_stretch(stretch))


def median(parts: Iterable[tuple[Interior, np.ndarray]], grid: Grid, size: np.ndarray) -> Interior:
    """Return the median of scans, each resampled to `grid` through its affine, stretched to a real `size`."""
    return replace(
        Interior.median([part.pulled(matrix, grid) for part, matrix in parts]), grid=grid.moved(size)
    )


def trusted(screenings: Sequence[Screening], candidates: Sequence[int]) -> list[int]:
    """Return the `candidates` that need no repair, and so can serve as references for the others.

    A repair never removes fluid around the brain. So if a quarter of the masks include far more fluid than
    their peers, the others may be too tight. The wide ones are then trusted, unless they are biased or lack a
    part. If every scan needs a repair, the least faulty one is returned.
    """
    wider = [n for n in candidates if screenings[n].disagreement.fluid > MOST_LACKING]
    whole = [n for n in wider if not screenings[n].is_biased and screenings[n].disagreement.too_narrow <= 1]
    if whole and 4 * len(wider) >= len(candidates):
        return whole

    def fault(n: int) -> tuple[bool, float]:
        own = screenings[n].disagreement
        return screenings[n].is_biased, max(own.too_narrow, own.excess / MOST_EXCESS)

    return [n for n in candidates if screenings[n].is_sound] or [min(candidates, key=fault)]
