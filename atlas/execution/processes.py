"""The environment of the Python processes that a run starts on this machine."""

import os
import sys

from atlas.execution.allocator import allocator_environment


def worker_environment() -> dict[str, str]:
    """Return the variables that give a process one thread, our allocator settings, and this import path."""
    threads = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}
    path = os.pathsep.join(entry for entry in sys.path if isinstance(entry, str))  # as `import` does
    return threads | allocator_environment() | {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"}
