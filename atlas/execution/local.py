"""Workers on this machine, on loopback.

dask's nannies start and restart them, from a process of their own (`atlas.execution.nannies`). With
`LocalCluster` each worker would import the user's script again, which would then need a main guard.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

from atlas.errors import RunError
from atlas.execution import tls
from atlas.execution.graph import Connection
from atlas.execution.processes import worker_environment
from atlas.execution.resources import LocalWorker
from atlas.execution.scheduler import CONFIG, open_client, start_scheduler


def launch_nannies(stack: ExitStack, *modules: str) -> subprocess.Popen[bytes]:
    """Start the nannies' process and return it at once. It imports `modules`, then waits for `connect`."""
    process = subprocess.Popen(
        [sys.executable, "-W", "ignore:resource_tracker", "-m", "atlas.execution.nannies", *modules],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env=os.environ | worker_environment(),
        start_new_session=True,  # Ctrl-C is for this process to handle
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same on Windows
    )
    stack.callback(process.communicate)  # closing its input ends it, and the workers
    return process


def connect(stack: ExitStack, nannies: subprocess.Popen[bytes], workers: Sequence[LocalWorker]) -> Connection:
    """Start a scheduler, and have the nannies start these workers for it."""
    from distributed import Security

    security = Security.temporary()  # loopback is open to every user of a shared machine
    cluster = start_scheduler(stack, security, host="127.0.0.1")
    options = [_nanny_options(worker) | {"security": security} for worker in workers]
    assert nannies.stdin
    with suppress(BrokenPipeError):  # `watch` will say so
        pickle.dump((cluster.scheduler_address, CONFIG, options), nannies.stdin)
        nannies.stdin.flush()
    client = open_client(stack, address=cluster)
    stack.callback(nannies.communicate)  # before the scheduler closes, which would wait for running tasks

    def watch() -> None:
        if nannies.poll() is not None:
            raise RunError(
                "The worker processes have ended, or cannot start. The same command resumes the run, "
                "and with --workers 1 it needs none."
            )

    return Connection(client, watch, counts_gpus=any(worker.gpu for worker in workers))


def _nanny_options(worker: LocalWorker) -> dict[str, Any]:
    return {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "nthreads": 1,
        "memory_limit": 0,  # there is nothing to spill, so dask's limit would pause a busy worker for good
        "preload": [tls.__name__, f"import torch; torch.set_num_threads({worker.threads})"],
        "env": {"CUDA_VISIBLE_DEVICES": worker.gpu or ""},
        "resources": {"GPU": 1} if worker.gpu else {},
    }
