"""Makes glibc reuse freed volumes. By default it returns them to the system, and reuse costs page faults.

Only the command line and the workers change its settings, never a user's own program.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

# By environment variable: the parameter's number for `mallopt`, our value, and a dask worker's usual value.
_PARAMETERS = {
    "MALLOC_TRIM_THRESHOLD_": (-1, -1, 1 << 16),
    "MALLOC_TOP_PAD_": (-2, 1 << 26, 1 << 17),  # keeps the 64 MB heaps of a thread that is already running
    "MALLOC_MMAP_MAX_": (-4, 0, 1 << 16),
    "MALLOC_ARENA_MAX": (-8, 1, 0),
}
# The fragments that glibc cuts off an aligned block must merge with it when it is freed. Cached, they leave
# a hole that is just too small for the next volume of that size. This can only be set at a process's start.
_TUNABLES = "glibc.malloc.tcache_count=0:glibc.malloc.mxfast=0"
_MOST_KEPT = 2_500_000_000  # bytes. Tasks that need so much are long, so fresh pages add little to them
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_busy_threads: set[int] = set()


def allocator_environment() -> dict[str, str]:
    """Return the environment variables for a new process. Those that the user has set are kept."""
    values = {name: str(ours) for name, (_, ours, _) in _PARAMETERS.items()} | {"GLIBC_TUNABLES": _TUNABLES}
    return {name: os.environ.get(name, ours) for name, ours in values.items()}


def keep_freed_memory(keep: bool = True) -> None:
    """Apply our allocator settings to this process, or restore a dask worker's usual ones."""
    for name, (parameter, ours, usual) in _PARAMETERS.items():
        if _LIBC and hasattr(_LIBC, "mallopt") and os.environ.get(name, str(usual)) == str(usual):
            _LIBC.mallopt(parameter, ours if keep else usual)


def limit_kept_memory(most: int = _MOST_KEPT) -> None:
    """Return the freed memory of a large process. Its holes would otherwise add up from task to task."""
    if _LIBC and hasattr(_LIBC, "malloc_trim") and psutil.Process().memory_info().rss > most:
        _LIBC.malloc_trim(0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep freed memory during a task, on a worker that was started without `allocator_environment`.

    Such a worker may have a memory limit and other work, so the memory is returned once it is idle. Blocks
    over 64 MB are only reused with the environment variables.
    """
    if "MALLOC_MMAP_MAX_" in os.environ or not (_LIBC and hasattr(_LIBC, "malloc_trim")):
        yield
        return
    _busy_threads.add(threading.get_ident())
    keep_freed_memory()
    try:
        yield
    finally:
        _busy_threads.remove(threading.get_ident())
        threading.Timer(1.0, _return_memory_if_idle, [_LIBC]).start()


def _return_memory_if_idle(libc: ctypes.CDLL) -> None:
    if not _busy_threads:
        keep_freed_memory(False)
        libc.malloc_trim(0)
