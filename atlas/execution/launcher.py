"""Starting and stopping the supervisor of this machine's workers. Imports nothing heavy."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import psutil

_PATIENCE = 3.0  # seconds
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}

_spare: ContextVar[subprocess.Popen[bytes] | None] = ContextVar("supervisor", default=None)


@contextmanager
def head_start() -> Iterator[None]:
    """Start a supervisor for the block's first local cluster, so that it loads while the input is checked."""
    supervisor = launch()
    token = _spare.set(supervisor)
    try:
        yield
    finally:
        _spare.reset(token)
        stop(supervisor)


def launch() -> subprocess.Popen[bytes]:
    if spare := _spare.get():
        _spare.set(None)
        return spare
    return subprocess.Popen(
        [
            sys.executable,
            "-P",
            "-c",
            f"from atlas.execution.supervisor import main; main({os.getpid()})",
        ],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env=dict(os.environ) | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,  # Ctrl-C is for this process to handle
    )


def stop(supervisor: subprocess.Popen[bytes]) -> None:
    """Closing its input has it kill its workers and wait for them. One without any is still loading."""
    assert supervisor.stdin
    with suppress(psutil.NoSuchProcess, subprocess.TimeoutExpired):
        working = supervisor.poll() is None and psutil.Process(supervisor.pid).children()
        with suppress(BrokenPipeError):
            supervisor.stdin.close()
        supervisor.wait(_PATIENCE if working else 0)
    supervisor.kill()
    supervisor.wait()
