"""Tasks: calls whose key follows from everything they depend on, the package's own code included."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from enum import Enum
from pathlib import Path, PurePath
from typing import Any, NoReturn

import numpy as np
from pydantic import BaseModel

from atlas.io.files import sha256
from atlas.io.images.headers import image_files
from atlas.version import code_digest

Stamp = tuple[tuple[int, int], ...]

_PLAIN = (str, float, int, np.ndarray, type(None))  # most values, which hold no others
_HASHING_THREADS = 8  # they mostly wait for the disk


class InputFile:
    """A file as a task's argument. The key depends only on its content, and the function gets its Path."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path).absolute()
        self.stamp = self.current_stamp()
        changed = tuple((s.st_ctime_ns, s.st_mtime_ns) for s in map(Path.stat, self._parts()))
        self.digest = _digest_files(self._parts(), (self.stamp, changed))

    def current_stamp(self) -> Stamp:
        """Sizes and whole-second dates, which every machine that mounts the file agrees on."""
        return tuple((status.st_size, int(status.st_mtime)) for status in map(Path.stat, self._parts()))

    def _parts(self) -> tuple[Path, ...]:
        return image_files(self.path)


def hash_inputs(paths: Iterable[Path]) -> None:
    """Hash many files side by side, so that making an `InputFile` of each takes no time."""
    with ThreadPoolExecutor(_HASHING_THREADS) as pool:
        list(pool.map(InputFile, paths))


@functools.lru_cache(maxsize=1 << 16)
def _digest_files(paths: tuple[Path, ...], _version: object) -> str:
    return "".join(map(sha256, paths))


class Task:
    """A call of `function(*args)` on a worker, which returns a dict of arrays, tensors and JSON values.

    The function gets a `Stored` in place of each Task among its arguments and a Path in place of each
    `InputFile`, at any depth of lists, tuples, dicts and dataclasses. `stage` and `label` name the task to
    the user. `keep` spares its result from pruning, and a `transient` one goes as soon as it has been used.
    `cost` is its run time relative to other tasks. Those of a higher `wave` start first, whatever their cost.
    `io` marks one that mostly reads or writes files, which `--device auto` leaves to the CPU.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *args: Any,
        stage: str = "Working",
        label: str = "",
        keep: bool = False,
        transient: bool = False,
        cost: float = 1.0,
        io: bool = False,
        wave: int = 0,
    ) -> None:
        if "<" in function.__qualname__:
            raise TypeError(f"A task needs a module-level function, not {function.__qualname__}.")
        self.function, self.args = function, args
        self.stage, self.label, self.keep, self.cost, self.io = stage, label, keep, cost, io
        self.transient, self.wave = transient, wave
        found: list[Task | InputFile] = []
        digest = hashlib.sha256()
        for token in _tokens((code_digest(), function, args, keep), found):
            digest.update(b"%d:%b" % (len(token), token))
        self.key = digest.hexdigest()[:32]
        self.dependencies = tuple({item.key: item for item in found if isinstance(item, Task)}.values())
        self.inputs = tuple(item for item in found if isinstance(item, InputFile))

    def __str__(self) -> str:
        return f"{self.stage} ({self.label})" if self.label else self.stage

    def __reduce__(self) -> NoReturn:
        raise TypeError("A task refers to its whole history, and cannot be pickled.")

    def arguments(self, resolve: Callable[["Task"], Any]) -> tuple[Any, ...]:
        """The arguments as the function gets them."""
        return replaced(self.args, (Task, InputFile), lambda x: resolve(x) if isinstance(x, Task) else x.path)


def upstream(tasks: Iterable[Task], stop: Callable[[Task], bool] = lambda _: False) -> list[Task]:
    """Return the tasks and their dependencies, once each, without entering any for which `stop` is true."""
    pending, seen, found = list(tasks)[::-1], set(), []
    while pending:
        task = pending.pop()
        if task.key not in seen:
            seen.add(task.key)
            if not stop(task):
                found.append(task)
                pending.extend(reversed(task.dependencies))
    return found


def _tokens(root: Any, found: list[Task | InputFile]) -> Iterator[bytes]:
    """An unambiguous description of a value. Tasks and input files met on the way are added to `found`."""
    pending = [root]
    while pending:
        value = pending.pop()
        if value is None or type(value) in (float, int, str):
            yield ascii(value).encode()
        elif isinstance(value, Task | InputFile):
            found.append(value)
            yield (f"task {value.key}" if isinstance(value, Task) else f"file {value.digest}").encode()
        elif isinstance(value, BaseModel):  # at once, since a release's model has thousands of values
            yield f"{type(value).__qualname__} {value.model_dump()!a}".encode()
        elif isinstance(value, np.generic):
            pending.append(value.item())
        elif isinstance(value, int | float | str | bytes | Enum | PurePath | range | slice):
            yield ascii(value).encode()
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield f"array {value.dtype.str} {value.shape}".encode()
            yield value.tobytes()
        elif (
            hasattr(value, "__qualname__")
            and "<" not in value.__qualname__
            and not hasattr(value, "__self__")
        ):
            yield f"name {value.__module__}.{value.__qualname__}".encode()
        else:
            kind, parts = _parts(value)
            yield f"{kind} {len(parts)}".encode()
            pending.extend(reversed(parts))


def _parts(value: Any) -> tuple[str, list[Any]]:
    if isinstance(value, list | tuple):
        return "list", list(value)
    if isinstance(value, set | frozenset):
        return "set", sorted(value)
    if isinstance(value, dict):
        return "dict", list(value.items())  # in order: a function may treat the first entry specially
    if not dataclasses.is_dataclass(value):
        raise TypeError(f"A {type(value).__name__} cannot be a task's argument.")
    return type(value).__qualname__, [(f.name, getattr(value, f.name)) for f in dataclasses.fields(value)]


def replaced(value: Any, kinds: tuple[type, ...], by: Callable[[Any], Any]) -> Any:
    """`value` with `by(x)` for each x of `kinds`, at any depth of lists, tuples, dicts and dataclasses."""

    def changed(entries: Mapping[Any, Any]) -> dict[Any, Any]:
        return {name: new for name, old in entries.items() if (new := replaced(old, kinds, by)) is not old}

    if isinstance(value, kinds):
        return by(value)
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, list | tuple) and (items := changed(dict(enumerate(value)))):
        return getattr(value, "_make", type(value))(items.get(n, old) for n, old in enumerate(value))
    if isinstance(value, dict) and (items := changed(value)):
        return value | items
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        items = changed({field.name: getattr(value, field.name) for field in dataclasses.fields(value)})
        return dataclasses.replace(value, **items) if items else value
    return value
