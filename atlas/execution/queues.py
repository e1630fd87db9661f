"""Workers as jobs in a queue. dask-jobqueue writes and submits them, and dask replaces those that end."""

import importlib
import shutil
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import urlsplit

from atlas.errors import InputError, RunError
from atlas.execution.graph import Connection
from atlas.execution.job_scripts import header_problems, job_options, scheduler_place
from atlas.execution.progress import Progress
from atlas.execution.scheduler import note_without_workers, open_client, start_scheduler, tls_security
from atlas.execution.settings import ClusterSettings, TlsSettings


def check_queue(settings: ClusterSettings) -> None:
    """Raise InputError if no job could be submitted."""
    command, problems = _job_class(settings).submit_command, list(header_problems(settings))
    if not scheduler_place(settings):
        problems.append(
            "Set cluster.host to this machine's name as the compute nodes see it, or cluster.interface."
        )
    if settings.queue == "htcondor" and settings.partition:
        problems.append("HTCondor has no partitions. Replace cluster.partition with cluster.directives.")
    if settings.queue == "htcondor" and not all("=" in line for line in settings.directives):
        problems.append("For HTCondor, each of cluster.directives must read KEY = VALUE.")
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
    cluster = start_scheduler(stack, tls_security(tls), **scheduler_place(settings))
    host = urlsplit(cluster.scheduler_address).hostname
    job, options = _job_class(settings), job_options(settings, worker_memory, tls, logs, host)
    for name in (f"atlas-{number}" for number in range(settings.jobs)):
        # dask replaces a job once the worker of its name is gone. It names several NAME-0, NAME-1 and so on.
        first_worker = name if settings.cores == 1 else f"{name}-0"
        cluster.worker_spec[first_worker] = {"cls": job, "options": options | {"name": name}}

    async def submit() -> None:
        await cluster

    try:
        cluster.sync(submit)
    except (RuntimeError, ValueError) as error:
        script = logs / "refused.sh"  # to submit by hand, as dask-jobqueue discards what LSF says
        script.write_text(job(cluster.scheduler_address, name="atlas", **options).job_script())
        raise RunError(f"The queue refused a job, whose script is {script}. {error}".strip()) from error
    cluster.adapt(minimum=settings.jobs, maximum=settings.jobs)
    client = open_client(stack, address=cluster)
    advice = f"If the jobs have left the queue, see why in {options['log_directory'] or 'their logs'}."
    return Connection(client, note_without_workers(client, progress, advice))


def _job_class(settings: ClusterSettings) -> Any:
    from distributed import Status

    try:
        module = importlib.import_module(f"dask_jobqueue.{settings.queue}")
    except ImportError as error:
        raise InputError("cluster.queue needs dask-jobqueue: pip install dask-jobqueue") from error
    name = "HTCondor" if settings.queue == "htcondor" else str(settings.queue).upper()
    base: Any = getattr(module, f"{name}Job")

    class QueueJob(base):
        async def close(self) -> None:
            await super().close()
            self.status = Status.closed  # a cluster asserts this of its jobs, but dask-jobqueue never sets it

    return QueueJob


def _temporary_certificate(stack: ExitStack, parent: Path) -> TlsSettings:
    """Return a certificate for this run, in a folder that only this user can read."""
    from distributed import Security

    security: Any = Security.temporary()
    folder = Path(stack.enter_context(TemporaryDirectory(prefix="tls-", dir=parent)))
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    certificate.write_text(security.tls_worker_cert)
    key.write_text(security.tls_worker_key)
    return TlsSettings(ca=certificate, certificate=certificate, key=key)
