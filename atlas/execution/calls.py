"""A task in the form that is sent to a worker."""

import socket
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from atlas.errors import InputError, RunError
from atlas.execution import device
from atlas.execution.allocator import limit_kept_memory
from atlas.execution.store import DamagedResult, Stored, write_result
from atlas.execution.tasks import InputFile


@dataclass(frozen=True)
class Call:
    """A task with its dependencies reduced to paths."""

    name: str  # for messages
    function: Callable[..., Any]
    args: tuple[Any, ...]
    inputs: tuple[InputFile, ...]
    device: str
    target: Path | None  # where the result is stored; None sends it back instead
    after: tuple[str, ...]  # the keys of the calls that must end first
    priority: float  # by wave; then long calls go first, and those that free the disk of transient results

    def run(self) -> Any:
        """Return the function's result, or store it and return None.

        Errors are tagged with the call's name.
        """
        try:
            return self._run()
        except (InputError, DamagedResult):
            raise
        except MemoryError as error:
            advice = "Use fewer --workers or a coarser resolution."
            raise RunError(f"{self.name}: out of memory. {advice}") from error
        except RunError as error:
            error.args = (f"{self.name}: {' '.join(map(str, error.args))}",)
            raise
        except Exception as error:
            error.add_note(f"In the task: {self.name}")
            raise

    def as_killer(self) -> RunError:
        """The error for a call that has ended each worker that tried it."""
        advice = "Its input may be corrupt, or need more memory than a worker has."
        return RunError(f"{self.name}: this task keeps killing its worker. {advice}")

    def _run(self) -> Any:
        if self.target and Stored(self.target).is_intact():
            return None  # dask repeats the calls of a worker that it has lost, though their files remain
        self._check_inputs()
        limit_kept_memory()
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
        """Raise RunError if an input file has changed, since the key was computed from its old content."""
        for file in self.inputs:
            if not file.path.exists() or file.current_stamp() != file.stamp:
                raise RunError(
                    f"{file.path} changed or vanished during the run, as {socket.gethostname()} sees it. "
                    "Run the same command again."
                )


Report = Callable[[str, Any], None]  # takes the key and the value of each call, as it ends
Executor = Callable[[Mapping[str, Call], Report], None]


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Limit torch's threads. It counts the machine's cores, though a container may be allowed far fewer."""
    torch = sys.modules.get("torch")
    if torch is None or (before := torch.get_num_threads()) <= threads:
        yield
        return
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)
