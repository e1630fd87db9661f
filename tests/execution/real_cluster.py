"""dask's own commands, on loopback."""

import json
import subprocess
from contextlib import contextmanager

from tests.execution.processes import python
from tests.execution.toy_tasks import wait_until

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def dask_scheduler(folder, *flags, **options):
    file = folder / "scheduler.json"
    command = ["-m", "dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file, *flags]
    with python(*command, stderr=subprocess.DEVNULL, **options) as process:
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        yield json.loads(file.read_text())["address"], process


def dask_worker(address, *flags, **options):
    """A worker that is killed at the end of the block."""
    command = ["-m", "dask", "worker", address, *LOOPBACK, "--nthreads", 1, "--no-nanny", *flags]
    return python(*command, stderr=subprocess.DEVNULL, **options)
