"""Unsigned integers that were stored as signed ones, so that the brightest voxels are negative."""

import numpy as np

_PERIODS = (2**8, 2**16)


def unwrapped(array: np.ndarray) -> tuple[np.ndarray, int]:
    """Unsigned integers that were stored as signed ones, restored; and how many had become negative.

    They are known by their neighbours: restoring them makes the image much smoother.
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
