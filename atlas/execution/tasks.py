"""Tasks: calls whose key follows from everything they depend on, the package's own code included."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from enum import Enum
from pathlib import Path, PurePath
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import BaseModel

from atlas.io.files import sha256
from atlas.io.images.headers import image_files
from atlas.version import code_digest

Stamp = tuple[tuple[int, int], ...]

_PLAIN = (str, float, int, np.ndarray, type(None))  # most values, which hold no others
_HASHING_THREADS = 8  # they mostly wait for the disk
_descriptions: "WeakKeyDictionary[Any, tuple[str, list[Task | InputFile]]]" = WeakKeyDictionary()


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
    `gpu` marks registration and averaging, which go to the GPU if the run uses one, while the cores do the
    rest. No argument may be changed afterwards.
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
        gpu: bool = False,
        wave: int = 0,
    ) -> None:
        if "<" in function.__qualname__:
            raise TypeError(f"A task needs a module-level function, not {function.__qualname__}.")
        self.function, self.args = function, args
        self.stage, self.label, self.keep, self.cost, self.gpu = stage, label, keep, cost, gpu
        self.transient, self.wave = transient, wave
        found: list[Task | InputFile] = []
        self.key = _digest(_described((code_digest(), function, args, keep), found))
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


def _described(value: Any, found: list[Task | InputFile]) -> str:
    """An unambiguous description of a value. Tasks and input files met on the way are added to `found`."""
    if value is None or type(value) in (float, int, str):
        return ascii(value)
    if isinstance(value, list | tuple):
        return f"[{','.join([_described(item, found) for item in value])}]"
    if _field_names(value.__class__) is not None:
        description, inner = _dataclass_described(value)
        found += inner
        return description
    if isinstance(value, Task | InputFile):
        found.append(value)
        return f"task {value.key}" if isinstance(value, Task) else f"file {value.digest}"
    if isinstance(value, np.generic):
        return _described(value.item(), found)
    if isinstance(value, int | float | str | bytes | Enum | PurePath | range | slice):
        return ascii(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"array {value.dtype.str} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, dict):  # in order: a function may treat the first entry specially
        return f"dict {_described(list(value.items()), found)}"
    if isinstance(value, set | frozenset):
        return f"set {_described(sorted(value), found)}"
    if isinstance(value, BaseModel):
        return f"{type(value).__qualname__} {value.model_dump()!a}"
    if hasattr(value, "__qualname__") and "<" not in value.__qualname__ and not hasattr(value, "__self__"):
        return f"name {value.__module__}.{value.__qualname__}"
    raise TypeError(f"A {type(value).__name__} cannot be a task's argument.")


def _dataclass_described(value: Any) -> tuple[str, list[Task | InputFile]]:
    """One that is compared by identity is described only once, since many tasks take the same scan."""
    is_remembered = type(value).__eq__ is object.__eq__
    if not (known := is_remembered and _descriptions.get(value)):
        found: list[Task | InputFile] = []
        fields = [(name, getattr(value, name)) for name in _field_names(value.__class__) or ()]
        known = f"{type(value).__qualname__} {_digest(_described(fields, found))}", list(dict.fromkeys(found))
        if is_remembered:
            _descriptions[value] = known
    return known


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


@functools.cache
def _field_names(kind: type) -> tuple[str, ...] | None:
    """Those of a dataclass, or None for any other type."""
    return tuple(field.name for field in dataclasses.fields(kind)) if dataclasses.is_dataclass(kind) else None


def replaced(value: Any, kinds: tuple[type, ...], by: Callable[[Any], Any]) -> Any:
    """`value` with `by(x)` for each x of `kinds`, at any depth of lists, tuples, dicts and dataclasses."""

    def changed(entries: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
        return {name: new for name, old in entries if (new := visit(old)) is not old}

    def visit(value: Any) -> Any:
        if isinstance(value, kinds):
            return by(value)
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, list | tuple) and (items := changed(enumerate(value))):
            return getattr(value, "_make", type(value))([items.get(n, old) for n, old in enumerate(value)])
        if isinstance(value, dict) and (items := changed(value.items())):
            return value | items
        items = changed([(name, getattr(value, name)) for name in _field_names(value.__class__) or ()])
        return dataclasses.replace(value, **items) if items else value

    return visit(value)
