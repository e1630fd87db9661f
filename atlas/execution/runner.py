"""Running tasks as `make` would: only those whose results are wanted and missing."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from atlas.errors import RunError
from atlas.execution.calls import Call, Executor
from atlas.execution.progress import Progress
from atlas.execution.store import DamagedResult, Store, Stored
from atlas.execution.tasks import Task, upstream

_WAVE = 1e6  # more than any cost
MAX_REPAIRS = 3  # of one file; more means that the storage is at fault


class Runner:
    """Runs tasks and stores their results. `atlas.execution.cluster.open_runner` makes one."""

    def __init__(self, store: Store, execute: Executor, device: str, progress: Progress) -> None:
        self._store, self._executor, self._device, self._progress = store, execute, device, progress
        self._trusted: set[str] = set()  # keys whose files this run has written or read through
        self._repairs: Counter[str] = Counter()

    def has(self, task: Task) -> bool:
        """Whether the task's result is stored."""
        return self._store.result(task).is_intact()

    def forget(self, task: Task) -> None:
        """Delete the task's result, so that it runs again."""
        self._store.result(task).path.unlink(missing_ok=True)

    def compute(self, tasks: Iterable[Task], spent: Iterable[Task] = ()) -> list[Stored]:
        """The tasks' results, after running whatever is needed for those that are missing or damaged.

        The results of `spent` tasks are no longer wanted, and go as soon as they have been used.
        """
        tasks = list(tasks)
        spare = {task.key for task in spent} - {task.key for task in tasks}
        results = [self._store.result(task) for task in tasks]
        for task, result in zip(tasks, results, strict=True):
            if task.key not in self._trusted and not result.is_intact(thorough=True):
                result.path.unlink(missing_ok=True)
        while missing := upstream(tasks, stop=self.has):
            self._execute(missing, {}, uncached=(), spent=spare)
            self._count_repairs(self._store.result(task) for task in tasks if not self.has(task))
        self._trusted.update(task.key for task in tasks)
        return results

    def run(self, tasks: Iterable[Task]) -> list[Any]:
        """Run tasks that write files of their own, every time, and return the small values they return.

        What they depend on is computed and stored as usual. A worker's death may make one run twice.
        """
        tasks = list(tasks)
        uncached = {task.key for task in tasks}
        values: dict[str, Any] = {}
        while missing := upstream(
            tasks, stop=lambda task: task.key in values if task.key in uncached else self.has(task)
        ):
            self._execute(missing, values, uncached)
        return [values[task.key] for task in tasks]

    def prune(self, live: Iterable[Task], *, final: bool = False) -> None:
        """Delete every result except those of the `live` tasks and those made with `keep`.

        With `final`, kept results are deleted too, unless this run used them or a live task depends on them.
        """
        live = list(live)
        keys = {task.key for task in live}
        if final:
            keys.update(task.key for task in upstream(live) if task.keep)
            keys.update(self._store.kept() & self._trusted)
        self._store.prune(keys, spare_kept=not final)

    def _execute(
        self,
        tasks: Sequence[Task],
        values: dict[str, Any],
        uncached: Collection[str],
        spent: Collection[str] = (),
    ) -> None:
        """Run the tasks, and add what they return to `values`. Ends early on finding a damaged result."""
        self._progress.expect(tasks)
        by_key = {task.key: task for task in tasks}
        calls = {task.key: self._call(task, by_key, store=task.key not in uncached) for task in tasks}
        users = Counter(earlier.key for task in tasks for earlier in task.dependencies)

        def report(key: str, value: Any) -> None:
            values[key] = value
            self._trusted.add(key)
            self._progress.advance(by_key[key])
            self._drop_used(by_key[key], users, spent)

        try:
            self._executor(calls, report)
        except DamagedResult as error:
            needed = {self._store.result(earlier).path for task in tasks for earlier in task.dependencies}
            if error.args[0] not in needed:  # it is not one that this runner can make again
                raise
            self._count_repairs([Stored(error.args[0])])

    def _drop_used(self, ended: Task, users: Counter[str], spent: Collection[str]) -> None:
        """Delete the transient or spent results that no other task is waiting to use."""
        for earlier in ended.dependencies:
            users[earlier.key] -= 1
            if (earlier.transient or earlier.key in spent) and not users[earlier.key]:
                self.forget(earlier)

    def _call(self, task: Task, missing: Collection[str], *, store: bool) -> Call:
        results = {earlier.key: self._store.result(earlier) for earlier in task.dependencies}  # opened once
        return Call(
            name=str(task),
            function=task.function,
            args=task.arguments(lambda earlier: results[earlier.key]),
            inputs=task.inputs,
            device=self._device if task.gpu else "cpu",
            target=self._store.result(task).path if store else None,
            after=tuple(earlier.key for earlier in task.dependencies if earlier.key in missing),
            priority=_WAVE * task.wave
            + task.cost
            + sum(earlier.cost for earlier in task.dependencies if earlier.transient),
        )

    def _count_repairs(self, damaged: Iterable[Stored]) -> None:
        for result in damaged:
            self._repairs[result.path.name] += 1
            if self._repairs[result.path.name] > MAX_REPAIRS:
                raise RunError(f"The work file {result.path} is lost each time it is made. Check the disk.")
            self._progress.note(f"The work file {result.path.name} is missing or damaged: redoing it.")
            result.path.unlink(missing_ok=True)
