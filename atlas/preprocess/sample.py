"""Statistics of a brain that a regular sample of its voxels gives well enough."""

from typing import TypeVar

import numpy as np
from torch import Tensor

_POINTS = 6000  # for speed alone: so many give a mean to about 1% of the values' spread
TAIL = 0.01  # the share of voxels at each end of a range that is left out, as it may be artefacts

_Rows = TypeVar("_Rows", np.ndarray, Tensor)


def sample_of(rows: _Rows) -> _Rows:
    """Some thousands of evenly spaced rows. The stride is odd, so that it does not follow the voxel grid."""
    return rows[:: len(rows) // _POINTS | 1]


def brightest(values: np.ndarray) -> float:
    """The largest magnitude among a vector of intensities, without their `TAIL`."""
    return float(np.quantile(np.abs(sample_of(values)), 1 - TAIL))
