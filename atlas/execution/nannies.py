"""The process that runs the dask nannies of this machine's workers: `python -m` this, and modules to import.

Standard input brings the scheduler's address, dask's settings and each nanny's options, as one pickle. It
closes when the run ends, even by `kill -9`, and then so does everything here. Left to dask, a worker would
first finish its task.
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
from typing import Any, NoReturn

_POSIX = os.name == "posix"


def main(modules: list[str]) -> NoReturn:
    tempfile.tempdir = scratch = tempfile.mkdtemp(prefix="atlas-")
    try:
        if _POSIX:  # import torch once, and share its memory, instead of once in every worker
            from multiprocessing import forkserver

            multiprocessing.set_forkserver_preload(["distributed", "torch", *modules])
            forkserver.ensure_running()
        order: Future[Any] = Future()
        threading.Thread(target=_follow_input, args=(order, scratch), daemon=True).start()
        asyncio.run(_serve(order, scratch))
    except Exception:
        traceback.print_exc()
    _end(scratch)


def _follow_input(order: Future[Any], scratch: str) -> NoReturn:
    try:
        with suppress(EOFError):
            order.set_result(pickle.load(sys.stdin.buffer))
            sys.stdin.buffer.read()
    finally:
        _end(scratch)


async def _serve(order: Future[Any], scratch: str) -> None:
    import dask
    from distributed import Nanny

    address, config, workers = order.result()
    method = "forkserver" if _POSIX else "spawn"
    dask.config.set(config | {"distributed.worker.multiprocessing-method": method})

    async def serve(options: dict[str, Any]) -> None:
        async with Nanny(address, local_directory=scratch, silence_logs=logging.CRITICAL, **options) as nanny:
            await nanny.finished()

    await asyncio.gather(*map(serve, workers))


def _end(scratch: str) -> NoReturn:
    """End the workers, which hold nothing of value, and this process."""
    shutil.rmtree(scratch, ignore_errors=True)
    if _POSIX:
        os.killpg(os.getpid(), signal.SIGCONT)
        os.killpg(os.getpid(), signal.SIGTERM)  # not SIGKILL: multiprocessing has semaphores to remove
    os._exit(1)


if __name__ == "__main__":
    main(sys.argv[1:])
