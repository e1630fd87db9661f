"""Opening a runner: the work folder's lock, and the choice of workers."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import filelock

from atlas.errors import InputError
from atlas.execution.device import check_request, visible_gpus
from atlas.execution.jobs import InProcess, Pool
from atlas.execution.local_pool import LocalPool
from atlas.execution.progress import Progress
from atlas.execution.queue_pool import QueuePool
from atlas.execution.remote_pool import Needs, SchedulerPool
from atlas.execution.resources import available_cores, available_memory, seats
from atlas.execution.runner import Runner
from atlas.execution.site import Site
from atlas.execution.store import Store
from atlas.recipe.model import ClusterSettings
from atlas.version import __version__


@contextmanager
def open_runner(
    store_folder: Path | None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    worker_memory: int = 1 << 30,
    cluster: ClusterSettings | None = None,
    inputs: Sequence[Path] = (),
    progress: Progress | None = None,
) -> Iterator[Runner]:
    """A runner with sole use of `store_folder`, or of a temporary folder if that is None.

    Tasks run on the cluster at `scheduler`, else in the jobs of `cluster.queue`, else on this machine, and
    there in this very process if there is one worker. Remote workers must be able to read `inputs`.
    """
    progress, cluster = progress or Progress(), cluster or ClusterSettings()
    if workers is not None and workers < 1:
        raise InputError(f"The number of workers must be at least 1, not {workers}.")
    check_request(device)
    gpus = [] if scheduler or cluster.queue else visible_gpus(device)
    with ExitStack() as stack:
        store = Store(Path(store_folder or stack.enter_context(TemporaryDirectory())).absolute())
        site = stack.enter_context(_occupy(store, progress))
        needs = Needs(site, inputs, device, worker_memory)
        pool: Pool
        if scheduler:
            if workers:
                progress.note(
                    "--workers is ignored: with --scheduler, all of the cluster's workers are used."
                )
            pool = SchedulerPool(stack, needs, progress, scheduler, cluster.tls)
        elif cluster.queue:
            cluster = cluster.model_copy(update={"jobs": workers or cluster.jobs})
            pool = QueuePool(stack, needs, progress, cluster, store.work / "queue")
        else:
            places = seats(workers, worker_memory, gpus, cores=available_cores(), memory=available_memory())
            pool = LocalPool(stack, site, progress, places) if places[1:] else InProcess(places[0].threads)
            device = "cuda" if gpus else "cpu"
        yield Runner(store, pool, device, progress)


@contextmanager
def _occupy(store: Store, progress: Progress) -> Iterator[Site]:
    """Hold the work folder. The system frees the lock when its holder dies."""
    try:
        store.folder.mkdir(parents=True, exist_ok=True)
    except (NotADirectoryError, FileExistsError, PermissionError) as error:
        raise InputError(f"Cannot make the folder {store.work}: {error.strerror}. Choose another.") from error
    lock = filelock.FileLock(store.work / "atlas.lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is using {store.work}. Wait for it, or choose another --out."
        ) from None
    except NotImplementedError:
        progress.note(f"The file system of {store.work} has no locks: start no second run in this folder.")
    marker = store.folder / f".run-{uuid.uuid4().hex}"
    try:
        store.remove_temporaries()
        marker.touch()
        yield Site(__version__, str(marker))
    finally:
        store.remove_temporaries()
        lock.release()
