"""Have glibc reuse freed volumes. By default it returns them to the system and faults them in afresh.

For the command and for workers: never for a user's program.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# By the variable that sets it at a process's start: its number for `mallopt`, our value, and a dask worker's.
_PARAMETERS = {
    "MALLOC_TRIM_THRESHOLD_": (-1, -1, 1 << 16),
    "MALLOC_TOP_PAD_": (-2, 1 << 26, 1 << 17),  # keeps the 64 MB heaps of a thread that is already running
    "MALLOC_MMAP_MAX_": (-4, 0, 1 << 16),
    "MALLOC_ARENA_MAX": (-8, 1, 0),
}
# The scraps that glibc cuts off an aligned block must merge with it when it is freed. Cached, they leave
# a hole that is just too small for the next volume of that size. This can only be set at a process's start.
_TUNABLES = "glibc.malloc.tcache_count=0:glibc.malloc.mxfast=0"
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_busy_threads: set[int] = set()


def allocator_environment() -> dict[str, str]:
    """The variables for a process that is yet to start. Those that the user has set keep their values."""
    values = {name: str(ours) for name, (_, ours, _) in _PARAMETERS.items()} | {"GLIBC_TUNABLES": _TUNABLES}
    return {name: os.environ.get(name, ours) for name, ours in values.items()}


def keep_freed_memory(keep: bool = True) -> None:
    """Apply the same settings to this process, or go back to a dask worker's."""
    for name, (parameter, ours, usual) in _PARAMETERS.items():
        if _LIBC and hasattr(_LIBC, "mallopt") and os.environ.get(name, str(usual)) == str(usual):
            _LIBC.mallopt(parameter, ours if keep else usual)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep freed memory while a worker that was started without the variables has tasks of ours.

    Such a worker may have a memory limit, and other work. Blocks over 64 MB need the variables.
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
