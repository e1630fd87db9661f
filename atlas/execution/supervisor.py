"""The process that starts this machine's workers, and replaces those that die.

It imports the heavy libraries once, while the run's own process does the same, and then forks the workers.
It never imports the user's script, so that needs no main guard. Standard input brings one pickled `Crew`,
and closes when the run ends, however it ends.
"""

import asyncio
import ctypes
import gc
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from dataclasses import dataclass
from importlib import import_module
from multiprocessing.connection import wait
from typing import Any

from atlas.execution.process import tune
from atlas.execution.resources import Seat

_PRELOAD = ("atlas.pipeline.build", "distributed")
_PR_SET_PDEATHSIG = 1
_MAX_FALSE_STARTS = 3


@dataclass(frozen=True)
class Crew:
    scheduler: str
    security: Any
    config: dict[str, Any]  # dask's
    seats: list[Seat]


def main(parent: int) -> None:
    _die_with(parent)
    tune()
    gc.disable()  # imports make no garbage, and collections would take a tenth of their time
    for name in _PRELOAD:
        import_module(name)
    gc.freeze()
    gc.enable()
    try:
        crew = pickle.load(sys.stdin.buffer)
    except EOFError:
        return
    status = _supervise(crew)
    workers = multiprocessing.active_children()
    for worker in workers:
        worker.kill()  # they hold nothing of value
    for worker in workers:
        worker.join()
    os._exit(status)


def _supervise(crew: Crew) -> int:
    """Keep every seat filled until the run ends (0), or workers keep failing to start (1)."""
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    running: dict[Any, tuple[Any, Seat, Any]] = {}

    def start(seat: Seat) -> None:
        joined = context.RawValue(ctypes.c_bool)
        process = context.Process(target=_work, args=(crew, seat, joined, os.getpid()), daemon=True)
        process.start()
        running[process.sentinel] = process, seat, joined

    for seat in crew.seats:
        start(seat)
    lifeline = [] if sys.platform == "win32" else [sys.stdin.fileno()]  # Windows cannot wait on it
    false_starts = 0
    while false_starts < _MAX_FALSE_STARTS * len(crew.seats):
        ended = wait([*running, *lifeline])
        if any(pipe in ended for pipe in lifeline):
            return 0
        for sentinel in ended:
            process, seat, joined = running.pop(sentinel)
            process.join()
            false_starts = 0 if joined.value else false_starts + 1
            start(seat)
    return 1


def _work(crew: Crew, seat: Seat, joined: ctypes.c_bool, parent: int) -> None:
    _die_with(parent)
    if seat.gpu is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = seat.gpu  # read when CUDA is first used, which is after the fork
    import dask
    import torch
    from distributed import Worker

    torch.set_num_threads(seat.threads)

    async def serve() -> None:
        async with Worker(
            crew.scheduler,
            security=crew.security,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            nthreads=1,
            memory_limit=0,
            death_timeout=30,
        ) as worker:
            joined.value = True
            await worker.finished()

    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # failures reach the user through the run
    with dask.config.set(crew.config):
        asyncio.run(serve())
    os._exit(0)  # a task may still be running, and nobody is left to want its result


def _die_with(parent: int) -> None:
    """Have this process end when its parent does, even by `kill -9`."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(1)
    elif watched := multiprocessing.parent_process():

        def watch() -> None:
            watched.join()
            os._exit(1)

        threading.Thread(target=watch, daemon=True).start()
