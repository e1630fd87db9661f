"""Time a whole command, start-up and writing included."""

import os
import resource
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

ATLAS = [sys.executable, "-m", "atlas"]
_UNSET = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "PYTHONDONTWRITEBYTECODE")


@dataclass(frozen=True)
class Cost:
    seconds: float
    core_seconds: float
    memory: float  # MB: the peak, sampled four times a second, of all its processes' resident sets together
    largest: float  # MB: the peak of its largest process
    disk: float  # MB: the peak of the watched folder


def run(command: list, watched: Path | None = None, **variables: str) -> Cost:
    """Run with the machine's default threads and Python's usual byte-code cache, quietly unless it fails."""
    environment = {name: value for name, value in os.environ.items() if name not in _UNSET} | variables
    before, started, cpu, memory, largest, disk = _children(), time.monotonic(), {}, 0, 0, 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([str(word) for word in command], env=environment, **quiet) as process:
        while _running(process):
            with suppress(psutil.Error, OSError):
                family = [head := psutil.Process(process.pid), *head.children(recursive=True)]
                cpu |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
                sizes = [member.memory_info().rss for member in family]
                memory, largest = max(memory, sum(sizes)), max(largest, *sizes)
                disk = max(disk, size_of(watched)) if watched else 0
    if process.returncode:
        sys.exit(f"This failed: {' '.join(map(str, command))}")
    # The system's count is exact, but misses processes that nobody waited for.
    core_seconds = max(_children() - before, sum(cpu.values()))
    return Cost(time.monotonic() - started, core_seconds, memory / 1e6, largest / 1e6, disk / 1e6)


def size_of(folder: Path) -> int:
    """The bytes in a folder, whose files may come and go meanwhile."""
    total = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):
            total += path.stat().st_size if path.is_file() else 0
    return total


def _running(process: subprocess.Popen) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(0.25)
    return process.poll() is None


def _children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
