"""Opens a runner: locks the work folder, and chooses the workers."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

from atlas.errors import InputError
from atlas.execution import local, queues
from atlas.execution.calls import Executor, run_here
from atlas.execution.device import check_request, visible_gpus
from atlas.execution.graph import Connection, run_on_cluster
from atlas.execution.helpers import Helper, run_with_helpers
from atlas.execution.lock import hold_folder
from atlas.execution.processes import end_spares
from atlas.execution.progress import Progress
from atlas.execution.resources import (
    MOST_SHORT_WORKERS,
    SHORT_JOB,
    LocalWorker,
    available_cores,
    available_memory,
    make_room_for,
    plan_workers,
)
from atlas.execution.runner import Runner
from atlas.execution.scheduler import join_scheduler
from atlas.execution.settings import ClusterSettings
from atlas.execution.site import mark_site
from atlas.execution.store import Store


@contextmanager
def open_runner(
    store_folder: Path | None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    worker_memory: int = 1 << 30,
    core_seconds: float = math.inf,
    modules: Sequence[str] = (),
    cluster: ClusterSettings | None = None,
    inputs: Sequence[Path] = (),
    progress: Progress | None = None,
) -> Iterator[Runner]:
    """Yield a runner with sole use of `store_folder`, or of a temporary folder if that is None.

    Tasks run on the cluster at `scheduler` if given, else in jobs of `cluster.queue` if set, else on this
    machine. A single local worker runs in this process. Remote workers must be able to read `inputs`.
    Unless `workers` is given, a job of few `core_seconds` runs here and in helper processes. Local
    workers import `modules` while the caller does.
    """
    progress, cluster = progress or Progress(), cluster or ClusterSettings()
    if workers is not None and workers < 1:
        raise InputError(f"The number of workers must be at least 1, not {workers}.")
    check_request(device)
    gpus = [] if scheduler or cluster.queue else _gpus_that_fit(device, worker_memory, progress)
    with ExitStack() as stack:
        store = Store(Path(store_folder or stack.enter_context(TemporaryDirectory())).absolute())
        try:
            store.folder.mkdir(parents=True, exist_ok=True)
        except (NotADirectoryError, FileExistsError, PermissionError) as error:
            raise InputError(
                f"Cannot make the folder {store.work}: {error.strerror}. Choose another."
            ) from error
        stack.enter_context(hold_folder(store.work, progress))
        store.remove_temporaries()
        stack.callback(store.remove_temporaries)

        def on_cluster(connect: Callable[[], Connection]) -> Executor:
            """Return an executor that connects on first use, so a run with nothing to do submits no jobs."""
            return partial(run_on_cluster, cache(connect), mark_site(store.folder, inputs), progress)

        if scheduler:
            if workers:
                progress.note(
                    "--workers is ignored: with --scheduler, all of the cluster's workers are used."
                )
            connection = join_scheduler(stack, scheduler, cluster.tls, progress)
            execute = on_cluster(lambda: connection)
        elif cluster.queue:
            queues.check_queue(cluster)
            cluster, logs = cluster.model_copy(update={"jobs": workers or cluster.jobs}), store.work / "queue"
            make_room_for(cluster.jobs * cluster.cores)
            execute = on_cluster(partial(queues.submit_jobs, stack, cluster, worker_memory, logs, progress))
        else:
            planned = _local_workers(workers, worker_memory, gpus, device, progress)
            device = device if gpus else "cpu"
            if len(planned) == 1:
                execute = partial(run_here, planned[0].threads)
            elif workers is None and not gpus and core_seconds < SHORT_JOB:
                helpers = [Helper(stack, modules) for _ in planned[1:MOST_SHORT_WORKERS]]
                execute = partial(run_with_helpers, helpers, progress)
            else:
                nannies = local.launch_nannies(stack, *modules)
                execute = on_cluster(partial(local.connect, stack, nannies, planned))
        end_spares()
        yield Runner(store, execute, device, progress)


def _local_workers(
    wanted: int | None, worker_memory: int, gpus: list[str], device: str, progress: Progress
) -> list[LocalWorker]:
    plan = partial(
        plan_workers, only_gpus=device == "cuda", cores=available_cores(), memory=available_memory()
    )
    planned = plan(wanted, worker_memory, gpus)
    if (allowed := make_room_for(len(planned))) == len(planned):
        return planned
    progress.note(f"The limit on open files (`ulimit -n`) allows {allowed} of the {len(planned)} workers.")
    return plan(allowed, worker_memory, gpus)


def _gpus_that_fit(device: str, needed: int, progress: Progress) -> list[str]:
    """Return the GPUs to use. `auto` skips those with less memory than `needed`; `cuda` tries them anyway."""
    gpus = visible_gpus(device)
    fitting = [name for name, memory in gpus.items() if memory >= needed or device == "cuda"]
    if gpus and not fitting:
        progress.note(
            f"The GPU has {max(gpus.values()) / 1e9:.1f} GB of memory, and this needs about "
            f"{needed / 1e9:.1f} GB. Going on with the CPU."
        )
    return fitting
