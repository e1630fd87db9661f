"""Single voxels that are far brighter than any tissue."""

import numpy as np

from atlas.preprocess.sample import brightest

_SPIKE = 6.0  # times the brain's 99th percentile. Vessels reach 4.9 in the mice, and less in people.


def find_spikes(data: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """The spikes of a volume whose background is 0, as a boolean mask."""
    tissue = brightest(data[brain])
    return (np.abs(data) > _SPIKE * tissue) & (tissue > 0)
