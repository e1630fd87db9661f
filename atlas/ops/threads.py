"""Share a CPU kernel's work among as many threads as torch has.

The kernels release the interpreter's lock, so plain threads will do. numba's own would take several times as
long to compile. Each value is computed whole by one thread, so no result depends on how many there are.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch

MOST_THREADS = 16
# Work is counted in voxels of linear interpolation, which take about 5 ns each.
LEAST_SHARE = 16_000  # for less, waking a thread takes longer than the work
_HEAD_START = 10_000  # what the caller gets done while the others wake

Result = TypeVar("Result")
_this_thread = threading.local()


def share(
    work: Callable[[slice], object], length: int, voxels: float, costs: np.ndarray | None = None
) -> None:
    """Call `work` on slices that tile `length` planes or points, which take as long as `voxels` in all.

    If the work is uneven, `costs` has its running sum.
    """
    threads = getattr(_this_thread, "allowance", 0) or torch.get_num_threads()
    count = min(threads, MOST_THREADS, int(voxels // LEAST_SHARE), length)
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


def side_by_side(work: Callable[[int], Result], voxels: float) -> tuple[Result, Result]:
    """`work(0)` and `work(1)`, of `voxels` in all, each with half of the threads.

    For chains of short kernels this is quicker than sharing out each, since a thread is woken only once.
    """
    threads = torch.get_num_threads()
    if threads % 2 or voxels < 2 * LEAST_SHARE:
        return work(0), work(1)

    def half(side: int) -> Result:
        _this_thread.allowance = threads // 2
        try:
            return work(side)
        finally:
            _this_thread.allowance = 0

    job = _helpers(os.getpid()).submit(half, 1)
    first = half(0)
    return first, work(1) if job.cancel() else job.result()


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """By process, since threads do not survive a fork. They start when they are first needed."""
    return ThreadPoolExecutor(MOST_THREADS - 1, "atlas-kernel")
