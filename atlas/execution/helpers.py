"""Runs a short job in this process and in a few helper processes, without dask.

A helper is `python -m atlas.execution.helpers MODULE...`. It imports the modules while the caller does, and
then takes pickled calls from its standard input. It ends when that closes, even after `kill -9`.
"""

import gc
import os
import pickle
import queue
import sys
import threading
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from importlib import import_module
from typing import Any, BinaryIO, NoReturn

import psutil

from atlas.execution.calls import Call, Outcomes, Waiting, thread_limit
from atlas.execution.processes import launch_helper, private_stream
from atlas.execution.progress import Progress

_WATCH_INTERVAL = 2.0  # seconds


class Helper:
    """The caller's end of a helper process."""

    def __init__(self, stack: ExitStack, modules: Sequence[str]) -> None:
        self._process = stack.enter_context(launch_helper(modules))
        self._thread = stack.enter_context(ThreadPoolExecutor(1, "atlas-helper"))
        stack.callback(self._process.kill)
        self.reply = self._thread.submit(self._exchange, b"")  # the first says that it is ready
        self.is_lost = self._was_stopped = False

    def submit(self, call: Call) -> Future[list[Any]]:
        """Start a call. The result is a list of its value, or empty if it failed in any way."""
        self.reply = self._thread.submit(self._exchange, pickle.dumps(pickle.dumps(call)))
        return self.reply

    def watch(self) -> None:
        """End the process if it is found stopped twice in a row."""
        with suppress(psutil.Error):
            is_stopped = psutil.Process(self._process.pid).status() == psutil.STATUS_STOPPED
            if is_stopped and self._was_stopped:
                self._process.kill()
            self._was_stopped = is_stopped

    def _exchange(self, message: bytes) -> list[Any]:
        assert self._process.stdin and self._process.stdout
        try:
            self._process.stdin.write(message)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.is_lost = True
            with suppress(OSError):
                self._process.stdin.close()
            return []


def run_with_helpers(helpers: Sequence[Helper], progress: Progress, calls: Mapping[str, Call]) -> Outcomes:
    """Run each call in a thread of this process, or in a helper that is free.

    A call that fails in a helper is repeated here, so that its error keeps its type and traceback.
    """
    import torch

    from atlas.ops.threads import lend

    waiting, failed = Waiting(calls), list[str]()
    running: dict[Future[list[Any]], tuple[str, Helper | None]] = {}

    def fill() -> None:
        busy = [helper for _, helper in running.values()]
        if None not in busy and (key := failed.pop() if failed else waiting.pop()):
            running[here.submit(_listed, calls[key])] = key, None
        for helper in helpers:
            if helper not in busy and helper.reply.done() and not helper.is_lost and (key := waiting.pop()):
                running[helper.submit(calls[key])] = key, helper

    def ended(futures: Collection[Future[Any]]) -> set[Future[Any]]:
        while not (done := wait(futures, _WATCH_INTERVAL, FIRST_COMPLETED).done):
            for helper in helpers:
                helper.watch()
        return done

    with ExitStack() as stack:
        stack.callback(lend, 0)
        stack.enter_context(thread_limit(1))
        here = stack.enter_context(ThreadPoolExecutor(1, "atlas-task", torch.set_num_threads, (1,)))
        try:
            fill()
            while running:
                unanswered = [helper.reply for helper in helpers if not helper.reply.done()]
                lend(len(helpers) - len(unanswered))
                outcomes = []
                for future in ended({*running, *unanswered}) & running.keys():
                    key, helper = running.pop(future)
                    if values := future.result():
                        waiting.done(key)
                        outcomes.append((key, values[0]))
                        continue
                    failed.append(key)
                    if helper and helper.is_lost:
                        progress.note(
                            f"{calls[key].name}: its worker died. Trying again in the main process."
                        )
                fill()
                yield from outcomes
        finally:  # no call may still write once the caller goes on
            for future in running:
                ended([future])


def _listed(call: Call) -> list[Any]:
    return [call.run()]


def _serve(modules: Sequence[str]) -> NoReturn:
    messages, replies = queue.SimpleQueue[bytes](), private_stream(1, "wb")
    threading.Thread(target=_follow, args=(private_stream(0, "rb"), messages), daemon=True).start()
    gc.set_threshold(1_000_000)  # as on the command line
    for module in modules:
        import_module(module)
    reply = pickle.dumps([])
    while True:
        replies.write(reply)
        replies.flush()
        try:
            reply = pickle.dumps(_listed(pickle.loads(messages.get())))
        except Exception:
            reply = pickle.dumps([])


def _follow(orders: BinaryIO, messages: "queue.SimpleQueue[bytes]") -> NoReturn:
    try:
        while True:
            messages.put(pickle.load(orders))
    finally:
        os._exit(0)


if __name__ == "__main__":
    _serve(sys.argv[1:])
