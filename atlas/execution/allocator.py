"""Have glibc reuse freed volumes. By default it returns them to the system and faults them in afresh.

For the processes that are wholly ours, the command and its workers: never for a user's program.
"""

import ctypes
import os
import sys

# By the variable that sets it when a process starts: its number for `mallopt`, and our value.
_PARAMETERS = {
    "MALLOC_TRIM_THRESHOLD_": (-1, -1),
    "MALLOC_MMAP_MAX_": (-4, 0),
    "MALLOC_ARENA_MAX": (-8, 1),
}


def allocator_environment() -> dict[str, str]:
    """The variables for a process that is yet to start. Those that the user has set keep their values."""
    return {name: os.environ.get(name, str(value)) for name, (_, value) in _PARAMETERS.items()}


def keep_freed_memory() -> None:
    """Apply the same settings to this process."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    for name, (parameter, value) in _PARAMETERS.items():
        if mallopt and name not in os.environ:
            mallopt(parameter, value)
