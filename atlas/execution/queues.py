"""Workers as jobs in a queue. dask-jobqueue writes and submits them, and dask replaces those that end."""

import shlex
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from atlas.errors import InputError, RunError
from atlas.execution.graph import Connection
from atlas.execution.progress import Progress
from atlas.execution.scheduler import note_when_deserted, open_client, start_scheduler, tls_security
from atlas.execution.settings import ClusterSettings, TlsSettings

_MEMORY_MARGIN = 1.5


def check_queue(settings: ClusterSettings) -> None:
    """Raise InputError if no job could be submitted."""
    command, problems = _job_class(settings).submit_command, []
    if not settings.host:
        problems.append("Set cluster.host to this machine's name as the compute nodes see it.")
    if not shutil.which(command):
        problems.append(f"cluster.queue is {settings.queue}, but {command} is not on the PATH.")
    if problems:
        raise InputError(*problems)


def submit_jobs(
    stack: ExitStack, settings: ClusterSettings, worker_memory: int, logs: Path, progress: Progress
) -> Connection:
    """Start a scheduler and keep `settings.jobs` jobs going for it. They are cancelled with the stack."""
    logs.mkdir(exist_ok=True)
    tls = settings.tls or _temporary_certificate(stack, logs)
    cluster = start_scheduler(stack, tls_security(tls), host=settings.host)
    job = {"cls": _closing(_job_class(settings)), "options": _job_options(settings, worker_memory, tls, logs)}
    for number in range(settings.jobs):
        cluster.worker_spec[f"atlas-{number}"] = job

    async def submit() -> None:
        await cluster

    try:
        cluster.sync(submit)
    except (RuntimeError, ValueError) as error:
        raise RunError(f"The queue refused a job. {error}".strip()) from error
    cluster.adapt(minimum=settings.jobs, maximum=settings.jobs)
    client = open_client(stack, address=cluster)
    advice = f"If the jobs have left the queue, see why in {logs}."
    return Connection(client, note_when_deserted(client, progress, advice))


def _closing(job_class: Any) -> Any:
    """A cluster asserts that its jobs have closed, but dask-jobqueue's never say so."""
    from distributed import Status

    class Job(job_class):
        async def close(self) -> None:
            await super().close()
            self.status = Status.closed

    return Job


def _temporary_certificate(stack: ExitStack, parent: Path) -> TlsSettings:
    """Return a certificate for this run, in a folder that only this user can read."""
    from distributed import Security

    security: Any = Security.temporary()
    folder = Path(stack.enter_context(TemporaryDirectory(prefix="tls-", dir=parent)))
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    certificate.write_text(security.tls_worker_cert)
    key.write_text(security.tls_worker_key)
    return TlsSettings(ca=certificate, certificate=certificate, key=key)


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
    return SLURMJob if settings.queue == "slurm" else PBSJob
