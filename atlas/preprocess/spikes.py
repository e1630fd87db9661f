"""Single voxels that are far brighter than any tissue."""

import numpy as np

_SPIKE = 6.0  # times the brain's 99th percentile. Vessels reach 4.9 in the mice, and less in people.


def find_spikes(data: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """The spikes of a volume whose background is 0, as a boolean mask."""
    values = data[brain]
    brightest = float(np.percentile(np.abs(values[:: values.size // 50_000 | 1]), 99))
    return (np.abs(data) > _SPIKE * brightest) & (brightest > 0)
