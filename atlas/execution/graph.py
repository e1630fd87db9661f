"""Runs calls on a dask cluster, which orders them, assigns them, and repeats them if a worker dies."""

import operator
import pickle
import queue
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

from atlas.errors import InputError, RunError
from atlas.execution.calls import Call, Report
from atlas.execution.device import GpuError
from atlas.execution.progress import Progress
from atlas.execution.site import Site, pack

if TYPE_CHECKING:
    from distributed import Client, Future

_WATCH_INTERVAL = 1.0  # seconds


@dataclass(frozen=True)
class Connection:
    """A cluster that is ready for calls."""

    client: "Client"
    watch: Callable[[], None]  # polled while waiting: reports that there are no workers, or raises
    counts_gpus: bool = False  # whether the workers with a GPU have dask's resource "GPU"


def run_on_cluster(
    connect: Callable[[], Connection],
    site: Site,
    progress: Progress,
    calls: Mapping[str, Call],
    report: Report,
) -> None:
    """Run the calls. If one keeps killing its worker, rerun it alone; the caller then resubmits the rest.

    dask gives up on a call after a few worker deaths, even if other calls or their memory use caused them. So
    a call is reported as the cause only if it also fails alone.
    """
    from distributed import KilledWorker

    try:
        _run_graph(connect(), site, calls, report)
    except KilledWorker as error:
        _, key = cast(tuple[str, str], error.task)
        call = calls[key]
        if call.device == "auto" and connect().counts_gpus:  # a faulty driver ends the process
            raise GpuError(f"{call.name}: the GPU's worker keeps dying.") from None
        if len(calls) == 1 and call.device != "auto":
            raise call.as_killer() from None
        alone = replace(call, after=(), device="cpu" if call.device == "auto" else call.device)
        progress.note(f"{call.name}: its worker died. Trying again alone, on {alone.device}.")
        run_on_cluster(connect, site, progress, {key: alone}, report)
    except ImportError as error:
        raise InputError(f"A worker cannot import atlas ({error}). Install it there.") from error


def _run_graph(connection: Connection, site: Site, calls: Mapping[str, Call], report: Report) -> None:
    running = _submit(connection, site, calls)
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    for future in running:
        future.add_done_callback(ended.put)
    try:
        while running:
            future = _next_ended(connection, ended)
            key = running.pop(future)
            # Fetching costs a round trip to the worker, and a stored result has nothing to fetch.
            value = None if calls[key].target and future.status == "finished" else future.result()
            future.release()
            report(key, value)
    finally:
        for future in running:
            future.release()


def _submit(connection: Connection, site: Site, calls: Mapping[str, Call]) -> dict["Future", str]:
    """Submit the graph, and return the key of each future's call."""
    import dask

    group = f"atlas-{uuid.uuid4().hex}"  # fresh, so that dask remembers no earlier success or failure
    graph: dict[Any, Any] = {}
    for key, call in calls.items():
        # Results pass through files, so the earlier calls are only waited for.
        packed = (operator.getitem, [pack(site, call.run), *((group, earlier) for earlier in call.after)], 0)
        graph[group, key] = (pickle.loads, packed)
    priorities = {(group, key): call.priority for key, call in calls.items()}
    needs = {(group, key): {"GPU": 1} if call.device != "cpu" else {} for key, call in calls.items()}
    resources = {"resources": needs.get} if connection.counts_gpus else {}
    quiet = {"distributed.admin.large-graph-warning-threshold": "1 TB"}  # its size follows the cohort's
    with dask.annotate(priority=priorities.get, **resources), dask.config.set(quiet):
        return dict(zip(connection.client.get(graph, list(graph), sync=False), calls, strict=True))


def _next_ended(connection: Connection, ended: "queue.SimpleQueue[Future]") -> "Future":
    from distributed.comm import CommClosedError

    while connection.client.status == "running":
        try:
            future = ended.get(timeout=_WATCH_INTERVAL)
        except queue.Empty:
            try:
                connection.watch()
            except CommClosedError:
                break
        else:
            if future.cancelled():
                break
            return future
    raise RunError("The connection to the dask scheduler was lost. The same command resumes the run.")
