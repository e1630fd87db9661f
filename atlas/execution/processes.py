"""Starting a Python process of our own, which takes its orders from its standard input."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from atlas.execution.allocator import allocator_environment

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}
_spares: dict[tuple[str, ...], subprocess.Popen[bytes]] = {}


@contextmanager
def spare_helper(*modules: str) -> Iterator[None]:
    """Start a helper for a command that is likely to want one, since its imports take seconds."""
    _spares[modules] = launch_helper(modules)
    try:
        yield
    finally:
        end_spares()


def launch_helper(modules: Sequence[str]) -> subprocess.Popen[bytes]:
    """Return the spare helper that imports these modules, or else a new one."""
    return _spares.pop(tuple(modules), None) or launch(
        "atlas.execution.helpers", *modules, stdout=subprocess.PIPE
    )


def end_spares() -> None:
    while _spares:
        with _spares.popitem()[1] as process:
            process.kill()


def launch(module: str, *arguments: str, stdout: int = subprocess.DEVNULL) -> subprocess.Popen[bytes]:
    """Run a module with this process's import path. The user's script is not imported again."""
    return subprocess.Popen(
        [sys.executable, "-P", "-W", "ignore:resource_tracker", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=stdout,
        env=os.environ | _ONE_THREAD | allocator_environment() | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,  # Ctrl-C is for this process to handle
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same on Windows
    )


def private_stream(descriptor: int, mode: str) -> Any:
    """Move a standard stream to a descriptor that no child inherits, and put the null device in its place.

    So nothing else reads or writes there. On Windows, a child process or a library that touches a pipe also
    blocks until a pending read of it returns.
    """
    private = os.fdopen(os.dup(descriptor), mode)
    null = os.open(os.devnull, os.O_RDWR)
    os.dup2(null, descriptor)
    os.close(null)
    return private
