"""Unsigned integers that were stored as signed ones, so that the brightest voxels are negative."""

import numpy as np

_PERIODS = tuple(int(np.iinfo(kind).max) + 1 for kind in (np.uint8, np.uint16))


def unwrapped(array: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the array with its wrapped values restored, and their number.

    Negative whole numbers count as wrapped if restoring them makes the image smoother.
    """
    low = np.fmin.reduce(array, axis=None)
    period = next((p for p in _PERIODS if -p / 2 <= low < -p / 4), None)
    if period is None or np.nanmax(array) >= period / 2:
        return array, 0
    negative = array < 0
    restored = array + np.float32(period) * negative
    before = after = 0.0
    for axis in range(3):
        crossing = np.diff(negative, axis=axis)
        before += np.nansum(np.abs(np.diff(array, axis=axis)[crossing]), dtype=float)
        after += np.nansum(np.abs(np.diff(restored, axis=axis)[crossing]), dtype=float)
    whole = not (array[negative] % 1).any()
    return (restored, int(negative.sum())) if whole and after < before else (array, 0)
