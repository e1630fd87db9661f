"""The cores, memory and open files that this process may really use, and how many workers fit in them."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

# With a margin: the nannies' process was seen with 49 open files for 4 workers, and with 162 for 16.
_OWN_FILES, _WORKER_FILES = 64, 12

# A job of fewer core-seconds runs in a pool. Starting `distributed`, and its messages, would add a fifth.
SHORT_JOB = 300
MOST_SHORT_WORKERS = 8  # each imports torch by itself


@dataclass(frozen=True)
class LocalWorker:
    """What one worker on this machine is given."""

    threads: int
    gpu: str | None = None  # its value of CUDA_VISIBLE_DEVICES


def count_workers(wanted: int | None, worker_memory: int, *, cores: int, memory: int) -> int:
    """By default there is one for each core, as far as memory allows."""
    return wanted or max(1, min(cores, memory // max(1, worker_memory)))


def plan_workers(count: int, gpus: Sequence[str], cores: int) -> list[LocalWorker]:
    """Share out the cores. The first workers get one of the `gpus` each, and the others none."""
    given = iter(gpus)
    return [LocalWorker(max(1, cores // count), next(given, None)) for _ in range(count)]


def available_cores(root: Path = Path("/")) -> int:
    """The cores left by CPU affinity and by the quotas of a container or a cluster job."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _control_groups("cpu", root):
        quota = _numbers(group / "cpu.max") or [
            *_numbers(group / "cpu.cfs_quota_us"),
            *_numbers(group / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


def available_memory(root: Path = Path("/")) -> int:
    """The bytes free on the machine and within the limits of a container or a cluster job."""
    free = psutil.virtual_memory().available
    for group in _control_groups("memory", root):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            for limit in _numbers(group / name):
                free = min(free, max(0, limit - _memory_held(group)))
    return free


def make_room_for(workers: int) -> int:
    """Raise the limit on open files as far as `workers` need. Return how many workers it then allows."""
    if sys.platform == "win32":
        return workers
    import resource

    needed, (soft, hard) = _OWN_FILES + _WORKER_FILES * workers, resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return workers
    wanted = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
    with suppress(ValueError, OSError):  # macOS has a further limit of its own
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        soft = wanted
    return min(workers, max(1, (soft - _OWN_FILES) // _WORKER_FILES))


def _memory_held(group: Path) -> int:
    """Return the bytes that the group's processes hold, without the page cache, which can be reclaimed."""
    rows = (line.split() for line in _text(group / "memory.stat").splitlines())
    return sum(int(row[1]) for row in rows if row[0] in ("anon", "total_rss"))


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """This process's Linux control group (version 1 or 2) and those above it: each may set a limit."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / part for part in (group, *group.parents))


def _numbers(path: Path) -> list[int]:
    """The numbers in a control file. "max" and -1, which mean no limit, are left out."""
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
