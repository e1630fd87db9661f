"""Running jobs on a dask cluster, wherever its workers come from."""

import logging
import math
import pickle
import queue
import time
import uuid
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from atlas.errors import RunError
from atlas.execution.jobs import Job, Outcome
from atlas.execution.progress import Progress
from atlas.execution.site import Site, seal

if TYPE_CHECKING:
    from distributed import Client, Future, Security, SpecCluster

# For clusters of our own: no web pages, and none of the monitoring that competes with short tasks.
CONFIG = {
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.diagnostics.nvml": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.allowed-failures": 0,  # the pool does the retrying
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
TEND_INTERVAL = 1.0  # seconds
_BACKLOG_POLL = 0.02  # seconds
_DEATHS_IN_COMPANY = 3


@dataclass(frozen=True)
class _Entry:
    ticket: str
    job: Job
    deaths: int = 0  # of workers that had the job
    alone: bool = False  # nothing else may run beside it


class DaskPool:
    """Connects when first needed. Subclasses say to what, and look after the workers."""

    def __init__(self, stack: ExitStack, site: Site, progress: Progress) -> None:
        self._stack, self._site, self._progress = stack, site, progress
        self._backlog: deque[_Entry] = deque()
        self._running: dict[Future, _Entry] = {}
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._tended = time.monotonic()
        self._own: SpecCluster | None = None

    def connect(self) -> "Client":
        raise NotImplementedError

    def tend(self) -> None:
        """Called about once a second while jobs are waited for."""

    @cached_property
    def client(self) -> "Client":
        self._stack.enter_context(_quiet_dask())
        return self.connect()

    def submit(self, ticket: str, job: Job) -> None:
        self._backlog.append(_Entry(ticket, job))
        self._dispatch()

    def wait(self) -> Outcome:
        while True:
            self._tend_if_due()
            self._dispatch()
            try:
                future = self._ended.get(timeout=_BACKLOG_POLL if self._backlog else TEND_INTERVAL)
            except queue.Empty:
                continue
            if future in self._running and (outcome := self._outcome(future, self._running.pop(future))):
                return outcome

    def abandon(self) -> None:
        for future in self._running:
            future.release()
        self._running.clear()
        self._backlog.clear()

    def _dispatch(self) -> None:
        client = self.client
        while self._backlog and len(self._running) < self._room():
            if self._running and (self._backlog[0].alone or next(iter(self._running.values())).alone):
                return
            entry = self._backlog.popleft()
            key = f"{entry.job.function.__name__.strip('_')}-{uuid.uuid4().hex}"
            future = client.submit(pickle.loads, seal(self._site, entry.job.run), key=key)
            self._running[future] = entry
            future.add_done_callback(self._ended.put)

    def _room(self) -> float:
        """How many jobs dask may hold. Ours gets one per worker, so none waits while a worker is idle.
        Somebody else's gets them all: it may add workers according to its load."""
        return len(self._own.scheduler.running) if self._own else math.inf

    def _tend_if_due(self) -> None:
        if self.client.status != "running":
            raise _scheduler_lost()
        if time.monotonic() - self._tended > TEND_INTERVAL:
            from distributed.comm import CommClosedError

            try:
                self.tend()
            except CommClosedError as error:
                raise _scheduler_lost() from error
            self._tended = time.monotonic()

    def _outcome(self, future: "Future", entry: _Entry) -> Outcome | None:
        """How the job ended, or None if it is to be tried again."""
        from distributed import KilledWorker

        if future.cancelled():
            raise _scheduler_lost()
        try:
            # Fetching costs a round trip to the worker, and a stored result has nothing to fetch.
            stored = entry.job.target and future.status == "finished"
            return Outcome(entry.ticket, None if stored else future.result())
        except KilledWorker as error:
            return self._retry(replace(entry, deaths=entry.deaths + error.allowed_failures + 1))
        except Exception as error:
            if isinstance(error, ImportError):
                self.tend()  # says more, if a worker that has just joined lacks atlas
            return Outcome(entry.ticket, error=error)
        finally:
            future.release()

    def _retry(self, entry: _Entry) -> Outcome | None:
        """A death may be bad luck, or due to memory that neighbours took. So a job's last try is alone."""
        if entry.alone:
            advice = "Its input may be corrupt, or need more memory than a worker has."
            return Outcome(entry.ticket, error=RunError(f"this task keeps killing its worker. {advice}"))
        alone = entry.deaths >= _DEATHS_IN_COMPANY
        self._progress.note(f"{entry.job.name}: its worker died. Trying again{' alone' if alone else ''}.")
        self._backlog.appendleft(replace(entry, alone=alone))
        return None

    def own_cluster(self, host: str, security: "Security") -> "SpecCluster":
        """A scheduler in this process that admits only holders of its certificate."""
        import dask
        from distributed import Scheduler, SpecCluster

        self._stack.enter_context(dask.config.set(CONFIG))
        options = {"host": host, "port": 0, "protocol": "tls", "security": security}
        options |= {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        scheduler = {"cls": Scheduler, "options": options}
        try:
            self._own = self._stack.enter_context(SpecCluster(scheduler=scheduler, security=security))
        except RuntimeError as error:
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            raise RunError(f"Cannot start a dask scheduler on {host}: {cause}") from error
        return self._own

    def client_of(self, cluster: Any, **options: Any) -> "Client":
        from distributed import Client

        client = Client(cluster, set_as_default=False, **options)
        self._stack.callback(client.close)
        return client


def _scheduler_lost() -> RunError:
    return RunError("The connection to the dask scheduler was lost. The same command resumes the run.")


@contextmanager
def _quiet_dask() -> Iterator[None]:
    import distributed  # which sets its logger's level

    logger = logging.getLogger(distributed.__name__)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
