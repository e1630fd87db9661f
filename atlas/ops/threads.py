"""Share a CPU kernel's work among as many threads as torch has.

The kernels release the interpreter's lock, so plain threads will do. numba's own would take several times as
long to compile. Each value is computed whole by one thread, so no result depends on how many there are.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np
import torch

MOST_THREADS = 16
# Work is counted in voxels of linear interpolation, which take about 5 ns each.
LEAST_SHARE = 16_000  # for less, waking a thread takes longer than the work
_HEAD_START = 10_000  # what the caller gets done while the others wake


def share(
    work: Callable[[slice], object], length: int, voxels: float, costs: np.ndarray | None = None
) -> None:
    """Call `work` on slices that tile `length` planes or points, which take as long as `voxels` in all.

    If the work is uneven, `costs` has its running sum.
    """
    count = min(torch.get_num_threads(), MOST_THREADS, int(voxels // LEAST_SHARE), length)
    if count <= 1:
        work(slice(0, length))
        return
    lead = min(_HEAD_START, LEAST_SHARE) / voxels
    ends = [lead + (1 - lead) * n / count for n in range(1, count)]
    cuts = [int(length * end if costs is None else costs.searchsorted(costs[-1] * end)) for end in ends]
    first, *others = (slice(*ends) for ends in pairwise(sorted({0, *cuts, length})))
    jobs = [_helpers(os.getpid()).submit(work, part) for part in others]
    work(first)
    for job, part in zip(reversed(jobs), reversed(others), strict=True):
        if job.cancel():  # no core was free to start it
            work(part)
        else:
            job.result()


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """By process, since threads do not survive a fork. They start when they are first needed."""
    return ThreadPoolExecutor(MOST_THREADS - 1, "atlas-kernel")
