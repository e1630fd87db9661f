"""Starts a dask scheduler in this process, or joins one that is already running."""

import logging
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from atlas.errors import InputError, RunError
from atlas.execution.graph import Connection
from atlas.execution.progress import Progress
from atlas.execution.settings import TlsSettings
from atlas.execution.tls import independent_sockets

if TYPE_CHECKING:
    from distributed import Client, Security, SpecCluster

CONNECT_TIMEOUT = 10  # seconds
# For clusters of our own.
CONFIG = {
    # No web pages, and none of the monitoring that competes with short tasks.
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.diagnostics.nvml": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # How long a worker may be silent before it counts as frozen, and is killed and restarted.
    "distributed.scheduler.worker-ttl": "60s",
    # How long a queue job has to restart its worker before it is replaced.
    "distributed.deploy.lost-worker-timeout": "60s",
    # No worker holds data, so a task should wait at the scheduler for whichever worker is free first.
    "distributed.scheduler.rootish-taskgroup-dependencies": 10**9,
    "distributed.scheduler.worker-saturation": 1.0,
    "distributed.scheduler.work-stealing-interval": "100ms",
}


def start_scheduler(stack: ExitStack, security: "Security", **address: Any) -> "SpecCluster":
    """Return a cluster without workers, which admits only holders of the certificate."""
    import dask
    from distributed import Scheduler, SpecCluster

    _silence_dask(stack)
    stack.enter_context(independent_sockets())
    stack.enter_context(dask.config.set(CONFIG))
    options = {"port": 0, **address, "protocol": "tls", "security": security}
    options |= {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    try:
        cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    except RuntimeError as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        place = address.get("host") or address.get("interface")
        raise RunError(f"Cannot start a dask scheduler on {place}: {cause}") from error
    return stack.enter_context(cluster)


def join_scheduler(stack: ExitStack, address: str, tls: TlsSettings | None, progress: Progress) -> Connection:
    """Connect to a running cluster, by its address or its scheduler file. It is left running."""
    from distributed import Security
    from distributed.versions import VersionMismatchWarning

    _silence_dask(stack)
    stack.enter_context(independent_sockets())
    is_file = address.endswith(".json")
    if is_file and not Path(address).is_file():
        raise InputError(f"The scheduler file {address} does not exist.")
    security = tls_security(tls) if tls else Security()
    place = {"scheduler_file" if is_file else "address": address}
    try:
        with warnings.catch_warnings(action="ignore", category=VersionMismatchWarning):  # see `site`
            client = open_client(stack, security=security, timeout=CONNECT_TIMEOUT, **place)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the dask scheduler at {address}: {error}. Check that it runs, that the address "
            "looks like tcp://HOST:PORT, and for tls:// the recipe's cluster.tls."
        ) from error
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    watch = note_without_workers(client, progress, "Start some with `dask worker`.")
    return Connection(client, watch, counts_gpus=any("GPU" in worker["resources"] for worker in workers))


def open_client(stack: ExitStack, **options: Any) -> "Client":
    from distributed import Client

    class ClosedWithStack(Client):
        def start(self, **kwargs: Any) -> None:
            # Close it even if it cannot connect: left to the garbage collector, it may deadlock a later one.
            stack.callback(self.close)
            super().start(**kwargs)

    return ClosedWithStack(set_as_default=False, **options)


def note_without_workers(client: "Client", progress: Progress, advice: str) -> Callable[[], None]:
    """Return a function that tells the user if the cluster has no workers, once each time that happens."""
    empty = False

    def watch() -> None:
        nonlocal empty
        told, empty = empty, not client.nthreads()
        if empty and not told:
            progress.note(f"Waiting for workers. {advice}")

    return watch


def tls_security(tls: TlsSettings) -> "Security":
    from distributed import Security

    for path in (tls.ca, tls.certificate, tls.key):
        if path and not path.is_file():
            raise InputError(f"cluster.tls: {path} does not exist.")
    files = {"cert": str(tls.certificate), "key": tls.key and str(tls.key)}
    roles = {f"tls_{role}_{kind}": file for role in ("client", "scheduler") for kind, file in files.items()}
    return Security(require_encryption=True, tls_ca_file=str(tls.ca), **roles)


def _silence_dask(stack: ExitStack) -> None:
    """Mute dask's log, since the run reports failures itself. Import distributed first: it sets the level."""
    logger = logging.getLogger("distributed")
    stack.callback(logger.setLevel, logger.level)
    logger.setLevel(logging.CRITICAL)
