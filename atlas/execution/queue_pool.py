"""Workers as jobs in a SLURM or PBS queue, through dask-jobqueue."""

import itertools
import shlex
import shutil
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from atlas.errors import InputError, RunError
from atlas.execution.progress import Progress
from atlas.execution.remote_pool import Needs, RemotePool, tls_security
from atlas.recipe.model import ClusterSettings, TlsSettings

if TYPE_CHECKING:
    from distributed import Client

GRACE = 60.0  # seconds that a job has to restart its worker before it is replaced
_MEMORY_MARGIN = 1.5


class QueuePool(RemotePool):
    """Submits one job per worker when the first task is due, replaces jobs that end, and cancels the rest."""

    def __init__(
        self, stack: ExitStack, needs: Needs, progress: Progress, settings: ClusterSettings, logs: Path
    ) -> None:
        super().__init__(stack, needs, progress)
        self._settings, self._logs = settings, logs
        self._job_class = _job_class(settings)
        self._waiting_advice = f"If the jobs have left the queue, see why in {logs}."
        self._names = (f"atlas-{number}" for number in itertools.count())
        self._jobs: dict[str, Any] = {}
        self._last_seen: dict[str, float] = {}  # of the jobs whose worker has joined

    @property
    def workers(self) -> int:
        return self._settings.jobs

    def connect(self) -> "Client":
        settings = self._settings
        self._logs.mkdir(exist_ok=True)
        tls = settings.tls or self._temporary_certificate()
        self._options = _job_options(settings, self._needs.memory, tls, self._logs)
        self._cluster = self.own_cluster(str(settings.host), tls_security(tls))
        self._cluster.scheduler.add_plugin(_arrivals(self._last_seen))
        client = self.client_of(self._cluster)
        self._stack.callback(self._cancel_all)
        for _ in range(settings.jobs):
            self._submit()
        return client

    def tend(self) -> None:
        super().tend()
        now = time.monotonic()
        present = [worker.name for worker in list(self._cluster.scheduler.workers.values())]
        self._last_seen |= dict.fromkeys(present, now)
        for name in [name for name in self._jobs if now - self._last_seen.get(name, now) > GRACE]:
            self._cancel(name)
            self._submit()

    def _submit(self) -> None:
        name = next(self._names)

        async def start() -> None:
            self._jobs[name] = self._job_class(self._cluster.scheduler_address, name=name, **self._options)
            await self._jobs[name].start()

        try:
            self._cluster.sync(start)
        except (RuntimeError, ValueError) as error:
            raise RunError(f"The queue refused a job. {error}".strip()) from error

    def _cancel(self, name: str) -> None:
        self._cluster.sync(self._jobs.pop(name).close)

    def _cancel_all(self) -> None:
        for name in list(self._jobs):
            self._cancel(name)

    def _temporary_certificate(self) -> TlsSettings:
        """For this run, in a folder that only this user can read."""
        from distributed import Security

        security: Any = Security.temporary()
        folder = Path(self._stack.enter_context(TemporaryDirectory(prefix="tls-", dir=self._logs)))
        certificate, key = folder / "certificate.pem", folder / "key.pem"
        certificate.write_text(security.tls_worker_cert)
        key.write_text(security.tls_worker_key)
        return TlsSettings(ca=certificate, certificate=certificate, key=key)


def _arrivals(times: dict[str, float]) -> Any:
    """A scheduler plugin that notes when each worker joins, since one may be gone before the next `tend`."""
    from distributed import SchedulerPlugin

    class Arrivals(SchedulerPlugin):
        def add_worker(self, scheduler: Any, worker: str) -> None:
            times[scheduler.workers[worker].name] = time.monotonic()

    return Arrivals()


def _job_options(
    settings: ClusterSettings, worker_memory: int, tls: TlsSettings, logs: Path
) -> dict[str, Any]:
    """The arguments of a dask-jobqueue job."""
    memory = int(settings.memory * 2**30 if settings.memory else worker_memory * _MEMORY_MARGIN)
    arguments = ["--protocol", "tls", "--tls-ca-file", tls.ca, "--tls-cert", tls.certificate]
    arguments += ["--tls-key", tls.key] if tls.key else []
    # The queue limits memory. dask's own limit would pause a busy worker for good.
    arguments += ["--memory-limit", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    # Unless given the address that faces the scheduler, a worker listens on every interface.
    find_address = f"from distributed.utils import get_ip; print(get_ip({settings.host!r}))"
    prologue = [*settings.prologue, f"address=$({shlex.join([sys.executable, '-c', find_address])})"]
    return {
        "job_name": "atlas",
        "cores": 1,
        "processes": 1,
        "memory": f"{memory} B",
        "queue": settings.partition,
        "account": settings.account,
        "walltime": settings.walltime,
        "python": shlex.quote(sys.executable),
        "worker_extra_args": [shlex.join(map(str, arguments)), '--host "${address:?}"'],
        "job_extra_directives": list(settings.directives),
        "job_script_prologue": prologue,
        "log_directory": None if " " in str(logs) else str(logs),  # directives cannot be quoted portably
    }


def _job_class(settings: ClusterSettings) -> Any:
    try:
        from dask_jobqueue.pbs import PBSJob
        from dask_jobqueue.slurm import SLURMJob
    except ImportError as error:
        raise InputError("cluster.queue needs dask-jobqueue: pip install dask-jobqueue") from error
    job_class = SLURMJob if settings.queue == "slurm" else PBSJob
    problems = []
    if not settings.host:
        problems.append("Set cluster.host to this machine's name as the compute nodes see it.")
    if not shutil.which(job_class.submit_command):
        problems.append(
            f"cluster.queue is {settings.queue}, but {job_class.submit_command} is not on the PATH."
        )
    if problems:
        raise InputError(*problems)
    return job_class
