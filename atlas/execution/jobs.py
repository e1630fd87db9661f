"""A task as it travels to a worker, and the simplest place to run one: this process."""

import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from atlas.errors import RunError
from atlas.execution import device
from atlas.execution.store import write_result
from atlas.execution.tasks import InputFile


@dataclass(frozen=True)
class Job:
    """One call with its dependencies reduced to paths."""

    name: str  # for messages
    function: Callable[..., Any]
    args: tuple[Any, ...]
    inputs: tuple[InputFile, ...]
    device: str
    target: Path | None  # where the result is stored; None sends it back instead

    def run(self) -> Any:
        self._check_inputs()
        with device.using(self.device):
            result = self.function(*self.args)
        self._check_inputs()
        if self.target is None:
            return result
        try:
            return write_result(self.target, result)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.target.parent)) from error

    def _check_inputs(self) -> None:
        """A result must never be stored under the key of content that it was not made from."""
        for file in self.inputs:
            if not file.path.exists() or file.current_stamp() != file.stamp:
                raise RunError(
                    f"{file.path} changed or vanished during the run, as {socket.gethostname()} sees it. "
                    "Run the same command again."
                )


@dataclass(frozen=True)
class Outcome:
    ticket: str
    value: Any = None
    error: BaseException | None = None


class Pool(Protocol):
    """Somewhere to run jobs."""

    @property
    def workers(self) -> int: ...

    @property
    def capacity(self) -> int:
        """How many jobs to hand over at a time."""

    def submit(self, ticket: str, job: Job) -> None: ...

    def wait(self) -> Outcome:
        """The outcome of whichever submitted job ends next."""

    def abandon(self) -> None:
        """Forget the submitted jobs."""


class InProcess:
    """Runs each job in the caller's thread, when it is waited for."""

    workers = capacity = 1

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._waiting: list[tuple[str, Job]] = []

    def submit(self, ticket: str, job: Job) -> None:
        self._waiting.append((ticket, job))

    def wait(self) -> Outcome:
        ticket, job = self._waiting.pop(0)
        try:
            with _at_most(self._threads):
                return Outcome(ticket, job.run())
        except Exception as error:
            return Outcome(ticket, error=error)

    def abandon(self) -> None:
        self._waiting.clear()


@contextmanager
def _at_most(threads: int) -> Iterator[None]:
    """torch counts the machine's cores, though a container may be allowed far fewer."""
    torch = sys.modules.get("torch")
    if torch is None or (before := torch.get_num_threads()) <= threads:
        yield
        return
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)
