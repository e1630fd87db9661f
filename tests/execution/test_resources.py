import os
from types import SimpleNamespace

import psutil
import pytest

from atlas.execution.resources import (
    LocalWorker,
    available_cores,
    available_memory,
    count_workers,
    plan_workers,
)

GIB = 2**30


@pytest.mark.parametrize(
    ("workers", "gpus", "memory", "expected"),
    [
        (None, [], 64, [LocalWorker(1)] * 8),
        (None, [], 9, [LocalWorker(2)] * 4),
        (None, [], 1, [LocalWorker(8)]),
        (12, [], 1, [LocalWorker(1)] * 12),
        (None, ["2"], 64, [LocalWorker(1, "2")] + [LocalWorker(1)] * 7),
        (3, ["2", "5"], 64, [LocalWorker(2, "2"), LocalWorker(2, "5"), LocalWorker(2)]),
    ],
)
def test_workers_follow_cores_memory_and_gpus(workers, gpus, memory, expected):
    assert plan_workers(count_workers(workers, 2 * GIB, cores=8, memory=memory * GIB), gpus, 8) == expected


MACHINES = {
    "no control groups": ({}, 64, 100),
    "docker, version 2": (
        {
            "proc/self/cgroup": "0::/\n",
            "sys/fs/cgroup/cpu.max": "250000 100000\n",
            "sys/fs/cgroup/memory.max": f"{8 * GIB}\n",
            "sys/fs/cgroup/memory.high": "max\n",
            "sys/fs/cgroup/memory.stat": f"anon {GIB}\nfile {6 * GIB}\n",
        },
        3,
        7,
    ),
    "slurm, with the limit on a parent group": (
        {
            "proc/self/cgroup": "0::/job_7/step_0/task_0\n",
            "sys/fs/cgroup/job_7/memory.max": f"{16 * GIB}\n",
            "sys/fs/cgroup/job_7/step_0/task_0/memory.max": "max\n",
            "sys/fs/cgroup/job_7/step_0/task_0/cpu.max": "max 100000\n",
        },
        64,
        16,
    ),
    "docker, version 1": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc\n",
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "400000\n",
            "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{6 * GIB}\n",
            "sys/fs/cgroup/memory/memory.stat": f"cache 99\ntotal_rss {2 * GIB}\n",
        },
        4,
        4,
    ),
    "version 1 without limits": (
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/\n",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1\n",
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
        },
        64,
        100,
    ),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_container_limits_count(tmp_path, monkeypatch, machine):
    files, cores, memory = MACHINES[machine]
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GIB))
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (available_cores(tmp_path), available_memory(tmp_path)) == (cores, memory * GIB)
