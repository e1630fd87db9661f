"""Typed calls as tasks. As with `dask.delayed`, a call returns a placeholder for its result.

A placeholder has the static type of the value that it stands for, so mypy checks a graph as it would the
plain calls. At run time it can only be passed on, whole or by field or item: `fit.velocity`, `templates[2]`.
A worker reads just the parts that it was given.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, cast

from atlas.execution import codec
from atlas.execution.runner import Runner
from atlas.execution.tasks import InputFile, Task, replaced

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def defer(
    function: Callable[Arguments, Value],
    stage: str,
    *,
    label: str = "",
    keep: bool = False,
    transient: bool = False,
    cost: float = 1,
    gpu: bool = False,
    wave: int = 0,
) -> Callable[Arguments, Value]:
    """Wrap `function` so that a call returns a placeholder. The other arguments are those of `Task`."""

    def call(*args: Any, **options: Any) -> Value:
        task = Task(
            _evaluate,
            function,
            args,
            options,
            stage=stage,
            label=label,
            keep=keep,
            transient=transient,
            cost=cost,
            gpu=gpu,
            wave=wave,
        )
        return cast(Value, _Placeholder(task, codec.hints(function)["return"], ()))

    return cast(Callable[Arguments, Value], call)


def extracted(part: Value, kind: type[Value], stage: str, *, keep: bool = False) -> Value:
    """Return a placeholder for a small `part` of a large result, stored by itself so that the rest can go."""
    task = Task(_copy, part, stage=stage, keep=keep, cost=0)
    return cast(Value, _Placeholder(task, kind, ()))


def input_file(path: Path) -> Path:
    """Return a placeholder for a file.

    The file's content becomes part of the key of any task that takes it.
    """
    return cast(Path, InputFile(path))


@dataclasses.dataclass(frozen=True, eq=False)
class Streamed(Sequence[Value], Generic[Value]):
    """Items that a worker reads one at a time, so that its memory does not grow with their number."""

    items: list[Value]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return _loaded(self.items[index])

    def __iter__(self) -> Iterator[Value]:
        return map(_loaded, self.items)


def tasks_of(value: Any) -> list[Task]:
    """The tasks behind the placeholders in a value."""
    found: list[Task] = []

    def note(task: Task) -> Task:
        found.append(task)
        return task

    replaced(value, (Task,), note)
    return found


def fetch(runner: Runner, value: Value) -> Value:
    """Compute the placeholders in a value, and return the value with their results in their place."""
    tasks = tasks_of(value)
    results = dict(zip(tasks, runner.compute(tasks), strict=True))
    return _loaded(replaced(value, (Task,), results.__getitem__))


def locate(runner: Runner, placeholders: Sequence[Any]) -> list[tuple[Path, tuple[str | int, ...]]]:
    """Return each placeholder's work file, and the route to its value within that file's entry `value`."""
    results = runner.compute(each._source for each in placeholders)
    return [(result.path, each._route) for result, each in zip(results, placeholders, strict=True)]


@dataclasses.dataclass(frozen=True, eq=False)
class _Placeholder:
    _source: Any  # a Task while the graph is built, and its Stored result on a worker
    _kind: Any  # the type of the whole result
    _route: tuple[str | int, ...]

    def __getattr__(self, name: str) -> "_Placeholder":
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, key: str | int) -> "_Placeholder":
        return _Placeholder(self._source, self._kind, (*self._route, key))

    def __iter__(self) -> Iterator[Any]:
        raise TypeError("A placeholder has no length yet: index it, or fetch it.")

    def _load(self) -> Any:
        kind = self._kind
        for key in self._route:
            kind = codec.part_of(kind, key)
        with self._source.reader() as read:
            return codec.decode(kind, codec.subtree(self._source.tree["value"], self._route), read)


def _evaluate(function: Callable[..., Any], args: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    return {"value": codec.encode(function(*_loaded(args), **_loaded(options)))}


def _copy(part: Any) -> dict[str, Any]:
    return {"value": codec.encode(_loaded(part))}


def _loaded(value: Any) -> Any:
    return replaced(value, (_Placeholder, Streamed), lambda x: x if isinstance(x, Streamed) else x._load())
