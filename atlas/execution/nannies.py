"""The process that runs the local workers' dask nannies: `python -m atlas.execution.nannies MODULE...`.

It imports the modules for the workers. Standard input brings the scheduler's address, dask's settings and
each nanny's options, as one pickle. That input closes when the run ends, even by `kill -9`, and this process
then ends the workers at once. dask alone would let them finish their tasks first.
"""

import asyncio
import logging
import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import traceback
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, BinaryIO, NoReturn

import psutil

from atlas.execution import tls
from atlas.execution.resources import make_room_for


def main(modules: list[str]) -> NoReturn:
    tempfile.tempdir = scratch = tempfile.mkdtemp(prefix="atlas-")
    try:
        orders = _private_input()
        method = _start_method(modules)
        order: Future[Any] = Future()
        threading.Thread(target=_follow_input, args=(orders, order, scratch), daemon=True).start()
        asyncio.run(_serve(order, method, scratch))
    except Exception:
        traceback.print_exc()
    _end(scratch)


def _private_input() -> BinaryIO:
    """Move standard input to a descriptor that no child inherits, and put the null device in its place.

    On Windows, a child process or a library that touches a pipe blocks until a pending read of it returns.
    """
    private, null = os.fdopen(os.dup(0), "rb"), os.open(os.devnull, os.O_RDWR)
    os.dup2(null, 0)
    os.close(null)
    return private


def _start_method(modules: list[str]) -> str:
    """On Linux, a fork server imports torch once and shares its memory. On macOS it is unsafe to fork."""
    if sys.platform != "linux" or os.environ.get("ATLAS_START_METHOD") == "spawn":
        return "spawn"
    from multiprocessing import forkserver

    multiprocessing.set_forkserver_preload(["distributed", "torch", *modules])
    try:
        forkserver.ensure_running()
    except OSError:  # its socket is in TMPDIR, and a socket's path ends at 108 bytes
        return "spawn"
    return "forkserver"


def _follow_input(orders: BinaryIO, order: Future[Any], scratch: str) -> NoReturn:
    try:
        with suppress(EOFError):
            order.set_result(pickle.load(orders))
            orders.read()
    finally:
        _end(scratch)


async def _serve(order: Future[Any], method: str, scratch: str) -> None:
    import dask
    from distributed import Nanny

    address, config, workers = order.result()
    make_room_for(len(workers))
    tls.dask_setup()
    dask.config.set(config | {"distributed.worker.multiprocessing-method": method})

    async def serve(options: dict[str, Any]) -> None:
        async with Nanny(address, local_directory=scratch, silence_logs=logging.CRITICAL, **options) as nanny:
            await nanny.finished()

    await asyncio.gather(*map(serve, workers))


def _end(scratch: str) -> NoReturn:
    """End the workers, which hold nothing of value, and this process."""
    if sys.platform == "win32":  # it has no signal for a group, and cannot delete the files that are open
        for worker in (workers := psutil.Process().children(recursive=True)):
            with suppress(psutil.Error):
                worker.kill()
        psutil.wait_procs(workers, timeout=3)
    shutil.rmtree(scratch, ignore_errors=True)
    if sys.platform != "win32":
        os.killpg(os.getpid(), signal.SIGCONT)
        os.killpg(os.getpid(), signal.SIGTERM)  # not SIGKILL: multiprocessing has semaphores to remove
    os._exit(1)


if __name__ == "__main__":
    main(sys.argv[1:])
