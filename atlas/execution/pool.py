"""Runs calls on this machine with dask's local scheduler: in this process, and in loky's worker processes."""

import gc
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, NoReturn

import psutil

from atlas.execution.calls import Call, Report, thread_limit
from atlas.execution.processes import worker_environment
from atlas.execution.progress import Progress

_WATCH_INTERVAL = 2.0  # seconds
_DEATHS = 3  # of a call's worker, before the call counts as the cause
_HERE = 0  # this process's number among the workers


def run_here(threads: int, calls: Mapping[str, Call], report: Report) -> None:
    """Run the calls one by one in the caller's thread."""
    import dask

    _schedule(dask.get, partial(_run_with, threads), calls, report)


class Pool:
    """`count` workers, of which this process is the first, since it has to import torch anyway.

    The others import `modules` meanwhile. Each has an executor of its own, so that a death names its call
    and spares the other workers.
    """

    def __init__(self, count: int, modules: Sequence[str], progress: Progress) -> None:
        self._count, self._modules, self._progress, self._is_closed = count, modules, progress, False
        self._workers: dict[int, tuple[Any, Future[int]]] = {}  # each one's executor and process ID
        self._idle = queue.PriorityQueue[int]()
        self._idle.put(_HERE)
        for number in range(1, count):
            self._start(number).add_done_callback(partial(self._admit, number))

    def __call__(self, calls: Mapping[str, Call], report: Report) -> None:
        from dask import threaded

        # Leaving this block waits for the running calls, so none still writes once the caller goes on.
        with ThreadPoolExecutor(self._count, "atlas-task") as threads:
            _schedule(partial(threaded.get, pool=threads), self._run, calls, report)

    def close(self) -> None:
        from atlas.ops.threads import lend

        self._is_closed = True
        lend(0)
        for executor, _ in self._workers.values():
            executor.shutdown(kill_workers=True)

    def _start(self, number: int) -> Future[int]:
        import loky

        # loky would take the memory that a worker keeps for reuse for a leak, and restart it.
        environment = worker_environment() | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
        executor = loky.ProcessPoolExecutor(1, env=environment)
        self._workers[number] = executor, executor.submit(_prepare, os.getpid(), self._modules)
        return self._workers[number][1]

    def _admit(self, number: int, started: Future[int]) -> None:
        if not (error := started.exception()):
            self._idle.put(number)
        elif not self._is_closed:
            self._progress.note(f"warning: A worker cannot start, so this run is slower. {error!r}")

    def _run(self, call: Call) -> Any:
        from atlas.ops.threads import lend

        number = self._idle.get()
        try:
            lend(self._idle.qsize())
            return _run_with(1, call) if number == _HERE else self._run_in(number, call)
        finally:
            self._idle.put(number)
            lend(self._idle.qsize())

    def _run_in(self, number: int, call: Call) -> Any:
        for _ in range(_DEATHS):
            executor, started = self._workers[number]
            try:
                return _watched(started.result(), executor.submit(call.run))
            except BrokenExecutor:
                self._progress.note(f"{call.name}: its worker died. Starting another.")
                self._start(number)
        raise call.as_killer()


def _schedule(
    get: Callable[..., Any], run: Callable[[Call], Any], calls: Mapping[str, Call], report: Report
) -> None:
    ranks = {key: (call.priority, -n) for n, (key, call) in enumerate(calls.items())}

    def sort(_graph: Any, state: dict[str, Any]) -> None:
        state["ready"].sort(key=ranks.get)  # this scheduler knows no priorities, and takes the last first

    def ended(key: str, value: Any, graph: Any, state: dict[str, Any], _worker: Any) -> None:
        report(key, value)
        sort(graph, state)

    def task(key: str, *_earlier: Any) -> Any:  # results pass through files, so those are only waited for
        return run(calls[key])

    graph = {key: (partial(task, key), *call.after) for key, call in calls.items()}
    get(graph, list(graph), callbacks=[(None, sort, None, ended, None)])


def _run_with(threads: int, call: Call) -> Any:
    with thread_limit(threads):
        return call.run()


def _watched(pid: int, future: Future[Any]) -> Any:
    """Wait for a result, and end its process if that is found stopped twice in a row."""
    stops = 0
    while not wait([future], _WATCH_INTERVAL).done:
        with suppress(psutil.Error):
            stops = stops + 1 if psutil.Process(pid).status() == psutil.STATUS_STOPPED else 0
            if stops > 1:
                psutil.Process(pid).kill()
    return future.result()


def _prepare(parent: int, modules: Sequence[str]) -> int:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    threading.Thread(target=_end_with, args=(psutil.Process(parent),), daemon=True).start()
    gc.set_threshold(1_000_000)  # as on the command line
    for module in modules:
        import_module(module)
    gc.freeze()  # loky collects garbage after a worker's first task
    return os.getpid()


def _end_with(parent: psutil.Process) -> NoReturn:
    """End this worker once its parent has gone, even by `kill -9`."""
    with suppress(psutil.Error):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)
