"""Is a worker that the user starts as fast as one that atlas starts?

    ATLAS_DATA=... python -m benchmarks.own_workers

The workers take turns, five each. In a turn, one registers two adults of `ixi` twice, and the second counts.
"""

import logging
import os
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

from distributed import LocalCluster

import atlas
from atlas.execution.allocator import allocator_environment
from atlas.execution.cluster import open_runner
from atlas.execution.runner import Runner
from atlas.execution.tasks import Task
from benchmarks.scoring import print_table

WORKERS = {
    "Started with the variables, as local and queue workers are": allocator_environment(),
    "Started with dask's defaults": {},
    "The same, with atlas kept from changing the allocator": {"MALLOC_MMAP_MAX_": "65536"},
}


def register(folder: Path) -> float:
    with tempfile.TemporaryDirectory() as out:
        started = time.process_time()
        atlas.pair(folder / "IXI202_T1w.nii.gz", folder / "IXI102_T1w.nii.gz", out, device="cpu")
        return time.process_time() - started


def start(stack: ExitStack, variables: dict[str, str]) -> Runner:
    address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with patch.dict(os.environ, variables):
        cluster = stack.enter_context(LocalCluster(n_workers=1, threads_per_worker=1, **address))
    return stack.enter_context(open_runner(None, scheduler=cluster.scheduler_address))


def main() -> None:
    from benchmarks.own_workers import register  # by a name that the workers can import

    task = Task(register, Path(os.environ["ATLAS_DATA"]) / "ixi")
    with ExitStack() as stack:
        runners = [start(stack, variables) for variables in WORKERS.values()]
        turns = [[[*runner.run([task]), *runner.run([task])][1] for runner in runners] for _ in range(5)]
    medians = map(statistics.median, zip(*turns, strict=True))
    print_table(["Worker", "Median CPU seconds"], zip(WORKERS, medians, strict=True))


if __name__ == "__main__":
    main()
