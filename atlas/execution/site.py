"""Checks that a worker shares the run's version of atlas, its work folder and its input files.

A worker with another version must still be able to report that. So the arguments of `run_at` are plain
values, and must not change.
"""

import functools
import json
import os
import pickle
import socket
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from atlas.errors import InputError
from atlas.execution.allocator import reusing_memory
from atlas.version import __version__, code_digest


class Site(NamedTuple):
    version: str
    marker: str  # a file in the work folder, with a name unique to this run, that lists the input files


def exact_version() -> str:
    """The version and a digest of the code, because results are stored under keys that follow the code."""
    return f"{__version__}+{code_digest()[:8]}"


def mark_site(folder: Path, inputs: Sequence[Path]) -> Site:
    marker = folder / f".run-{uuid.uuid4().hex}"
    marker.write_text(json.dumps([str(Path(path).absolute()) for path in inputs]))
    return Site(exact_version(), str(marker))


@functools.cache
def check_site(version: str, marker: str) -> None:
    """Raise InputError if this worker cannot serve the run."""
    worker, folder = f"The worker on {socket.gethostname()}", Path(marker).parent
    if version != exact_version():
        raise InputError(
            f"{worker} runs atlas {exact_version()}, but this is {version}. Install the same in both."
        )
    if not is_visible(Path(marker)):
        raise InputError(f"{worker} cannot see {folder}. Put --out on a file system that all workers share.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{worker} may not write to {folder}. Run the workers as the folder's owner.")
    if unseen := [path for path in json.loads(Path(marker).read_text()) if not os.access(path, os.R_OK)]:
        others = f" and {len(unseen) - 1} more input files" if len(unseen) > 1 else ""
        raise InputError(
            f"{worker} cannot read {unseen[0]}{others}. "
            "Workers must find the input under the same paths as this machine."
        )


def pack(site: Site, call: Callable[[], Any]) -> bytes:
    """Return bytes that run `call` when they are unpickled.

    To dask they are plain data. So its scheduler needs no atlas, and a worker without atlas reports an
    ImportError instead of crashing.
    """

    class Packed:
        def __reduce__(self) -> tuple[Any, ...]:
            return run_at, (*site, pickle.dumps(call))

    return pickle.dumps(Packed())


def run_at(version: str, marker: str, call: bytes) -> Any:
    """Check the worker, then run a pickled call. Workers may join at any time, so every call checks."""
    check_site(version, marker)
    with reusing_memory():
        return pickle.loads(call)()


def is_visible(path: Path) -> bool:
    """Whether a file exists, even if another machine has only just made it."""
    if not path.exists() and path.parent.is_dir():
        os.scandir(path.parent).close()  # NFS remembers that a file was missing until its folder is opened
    return path.exists()
