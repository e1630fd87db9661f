"""Running tasks as `make` would: only those whose results are wanted and missing."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from atlas.errors import InputError, RunError
from atlas.execution.jobs import Job, Pool
from atlas.execution.progress import Progress
from atlas.execution.store import DamagedResult, Store, Stored
from atlas.execution.tasks import Task, upstream

MAX_REPAIRS = 3  # of one file; more means that the storage is at fault


class Runner:
    """Made by `atlas.execution.cluster.open_runner`."""

    def __init__(self, store: Store, pool: Pool, device: str, progress: Progress) -> None:
        self._store, self._pool, self._device, self._progress = store, pool, device, progress
        self._trusted: set[str] = set()  # keys whose files this run has written or read through
        self._repairs: Counter[str] = Counter()

    @property
    def workers(self) -> int:
        """How many tasks can run at once. On a shared cluster this varies, so no key may depend on it."""
        return self._pool.workers

    def has(self, task: Task) -> bool:
        """Whether the task's result is stored."""
        return self._store.result(task).is_intact()

    def compute(self, tasks: Iterable[Task]) -> list[Stored]:
        """The tasks' results, after running whatever is needed for those that are missing or damaged."""
        tasks = list(tasks)
        results = [self._store.result(task) for task in tasks]
        for task, result in zip(tasks, results, strict=True):
            if task.key not in self._trusted and not result.is_intact(thorough=True):
                result.path.unlink(missing_ok=True)
        while missing := upstream(tasks, stop=self.has):
            self._execute(missing, {}, uncached=())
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

        With `final`, kept results go too unless this run asked for them or a live task stems from them.
        """
        live = list(live)
        keys = {task.key for task in live}
        if final:
            keys.update(task.key for task in upstream(live) if task.keep)
            keys.update(self._store.kept() & self._trusted)
        self._store.prune(keys, spare_kept=not final)

    def _execute(self, tasks: Sequence[Task], values: dict[str, Any], uncached: Collection[str]) -> None:
        """Run each task once those among them that it needs have run. Ends early on finding damage."""
        self._progress.expect(tasks)
        queue = _Queue(tasks)
        running: dict[str, Task] = {}
        damaged: list[Stored] = []
        try:
            while running or (queue and not damaged):
                while queue and not damaged and len(running) < self._pool.capacity:
                    task = queue.pop()
                    running[task.key] = task
                    self._pool.submit(task.key, self._job(task, store=task.key not in uncached))
                outcome = self._pool.wait()
                task = running.pop(outcome.ticket)
                if isinstance(outcome.error, DamagedResult):
                    damaged.append(self._culprit(task, outcome.error))
                elif outcome.error:
                    raise _explain(outcome.error, task)
                else:
                    values[task.key] = outcome.value
                    self._trusted.add(task.key)
                    queue.finish(task)
                    self._progress.advance(task)
        finally:
            self._pool.abandon()
        self._count_repairs({result.path: result for result in damaged}.values())

    def _job(self, task: Task, *, store: bool) -> Job:
        target = self._store.result(task).path if store else None
        arguments = task.arguments(self._store.result)
        return Job(str(task), task.function, arguments, task.inputs, self._device, target)

    def _culprit(self, task: Task, error: DamagedResult) -> Stored:
        """The damaged result, if it is one that this runner can make again."""
        for result in map(self._store.result, task.dependencies):
            if result.path == error.args[0]:
                return result
        raise error

    def _count_repairs(self, damaged: Iterable[Stored]) -> None:
        for result in damaged:
            self._repairs[result.path.name] += 1
            if self._repairs[result.path.name] > MAX_REPAIRS:
                raise RunError(f"The work file {result.path} is lost each time it is made. Check the disk.")
            self._progress.note(f"The work file {result.path.name} is missing or damaged: redoing it.")
            result.path.unlink(missing_ok=True)


class _Queue:
    """Hands out the tasks whose dependencies have finished, dearest first."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self._rank = {task.key: rank for rank, task in enumerate(tasks)}
        self._needs: Counter[str] = Counter()
        self._dependents: defaultdict[str, list[Task]] = defaultdict(list)
        self._ready: list[tuple[float, int, Task]] = []
        for task in tasks:
            for dependency in task.dependencies:
                if dependency.key in self._rank:
                    self._needs[task.key] += 1
                    self._dependents[dependency.key].append(task)
            self._offer(task)

    def __bool__(self) -> bool:
        return bool(self._ready)

    def pop(self) -> Task:
        return heapq.heappop(self._ready)[-1]

    def finish(self, task: Task) -> None:
        for dependent in self._dependents[task.key]:
            self._needs[dependent.key] -= 1
            self._offer(dependent)

    def _offer(self, task: Task) -> None:
        if not self._needs[task.key]:
            heapq.heappush(self._ready, (-task.cost, self._rank[task.key], task))


def _explain(error: BaseException, task: Task) -> BaseException:
    """The error, saying which task it came from."""
    if isinstance(error, MemoryError):
        return RunError(f"{task}: out of memory. Use fewer --workers or a coarser resolution.")
    if isinstance(error, RunError):
        return RunError(f"{task}: {error}")
    if not isinstance(error, InputError):
        error.add_note(f"In the task: {task}")
    return error
