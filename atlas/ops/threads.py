"""Splits a CPU kernel's work among as many threads as torch has.

The kernels release the GIL, so plain threads suffice. numba's own parallel loops would take several times as
long to compile. Each value is computed by one thread, so no result depends on the number of threads.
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
_lent = 0


def lend(cores: int) -> None:
    """Let every kernel use so many idle cores as well. Unlike torch's threads, they change no rounding."""
    global _lent
    _lent = cores


def _threads() -> int:
    return torch.get_num_threads() + _lent


def share(
    work: Callable[[slice], object], length: int, voxels: float, costs: np.ndarray | None = None
) -> None:
    """Call `work` in parallel on slices that cover `length` planes or points.

    `voxels` is the total cost. If the work is uneven, `costs` is its cumulative sum.
    """
    threads = getattr(_this_thread, "allowance", 0) or _threads()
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
    """Run `work(0)` and `work(1)` at once, each with half of the threads. `voxels` is their total cost.

    For chains of short kernels this is quicker than splitting each one, since a thread is woken only once.
    """
    threads = _threads()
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
    """Return this process's thread pool, since threads do not survive a fork. They start on first use."""
    return ThreadPoolExecutor(MOST_THREADS - 1, "atlas-kernel")
