"""Opens a runner: locks the work folder, and chooses the workers."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

from atlas.errors import InputError
from atlas.execution import local, queues
from atlas.execution.calls import Executor
from atlas.execution.device import check_request, choose
from atlas.execution.gpus import after_trying_cuda, device_of_workers, gpu_shares
from atlas.execution.graph import Connection, run_on_cluster
from atlas.execution.lock import hold_folder
from atlas.execution.pool import Pool, run_here
from atlas.execution.progress import Progress
from atlas.execution.resources import (
    MOST_SHORT_WORKERS,
    SHORT_JOB,
    available_cores,
    available_memory,
    count_workers,
    make_room_for,
    plan_workers,
)
from atlas.execution.runner import Runner
from atlas.execution.scheduler import join_scheduler
from atlas.execution.settings import ClusterSettings
from atlas.execution.site import mark_site
from atlas.execution.store import Store

# Bytes. A pool's first worker is this process, whose heap fragments: only new processes get all of the
# allocator's settings.
_MOST_HERE = 2e9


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
    Unless `workers` is given, a small job of few `core_seconds` runs in a pool of processes. Local
    workers import `modules` while the caller does.
    """
    progress, cluster = progress or Progress(), cluster or ClusterSettings()
    if workers is not None and workers < 1:
        raise InputError(f"The number of workers must be at least 1, not {workers}.")
    check_request(device)
    is_remote = bool(scheduler or cluster.queue)
    if device == "cuda" and not is_remote:
        choose(device)  # refuses before anything is made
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
            cores, count = available_cores(), _count_workers(workers, worker_memory, progress)
            is_short = workers is None and core_seconds < SHORT_JOB and worker_memory < _MOST_HERE
            nannies = cache(partial(local.launch_nannies, stack, *modules))
            if count > 1 and not is_short:
                nannies()  # before this process imports torch, to look at its GPUs
            planned = plan_workers(count, gpu_shares(device, worker_memory, progress), cores)
            gpus = [worker.gpu for worker in planned if worker.gpu]
            if count == 1:
                execute = partial(run_here, planned[0].threads)
            elif is_short and not gpus:
                execute = stack.enter_context(
                    closing(Pool(min(count, MOST_SHORT_WORKERS), modules, progress))
                )
            else:
                execute = on_cluster(partial(local.connect, stack, nannies(), planned))
            quiet, busy = Runner(store, execute, device, Progress()), sum(each.threads for each in planned)
            device = device_of_workers(quiet, device, gpus, min(cores, busy), progress) if gpus else "cpu"
        if device == "cuda" and is_remote:
            execute = after_trying_cuda(execute)
        yield Runner(store, execute, device, progress)


def _count_workers(wanted: int | None, worker_memory: int, progress: Progress) -> int:
    count = count_workers(wanted, worker_memory, cores=available_cores(), memory=available_memory())
    if (allowed := make_room_for(count)) < count:
        progress.note(f"The limit on open files (`ulimit -n`) allows {allowed} of the {count} workers.")
    return allowed
