"""Does a build that is cut short end, after the same command, in the uninterrupted result?

    python -m benchmarks.interruptions FOLDER [--kills 20] [--small-disk MOUNT]

The cohort is synthetic. Each trial builds in a fresh folder, and its release must equal the uninterrupted one
byte for byte, or its folder is kept.
MOUNT is a file system of about 50 MB that may be filled, such as a tmpfs.
"""

import argparse
import hashlib
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from atlas.phantom.cohort import write_cohort
from benchmarks.scoring import print_table

AGES = [33, 33.6, 34.4, 35, 35.5, 36.2, 37]
SETTINGS = ["--set", "ages=[33,35,37]", "--set", "rounds=2"]


def release_digests(out: Path) -> dict[str, str]:
    files = (path for path in (out / "release").rglob("*") if path.is_file())
    return {str(path.relative_to(out)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


@dataclass(frozen=True)
class Build:
    """`atlas build` with two workers, as a process."""

    table: Path
    out: Path

    def start(self, *flags: str) -> subprocess.Popen[str]:
        command = [sys.executable, "-m", "atlas", "build", self.table, "--out", self.out, *SETTINGS]
        self.out.parent.mkdir(parents=True, exist_ok=True)
        with self._log.open("w") as log:  # every process of the run inherits the mark
            environment = os.environ | {"RUN_MARK": str(self.out)}
            return subprocess.Popen(
                [*command, *(flags or ["--workers", "2"])], stdout=log, stderr=log, env=environment
            )

    def run(self, *flags: str) -> int:
        return self.start(*flags).wait()

    def messages(self) -> str:
        return self._log.read_text()

    def results(self) -> list[Path]:
        return sorted(self.out.glob("work/results-v1/[0-9a-f]*.npz"))

    def wait_for(self, process: subprocess.Popen[str], text: str) -> None:
        while text not in self.messages():
            assert process.poll() is None or text in self.messages(), self.messages()
            time.sleep(0.01)

    def survivors(self) -> list[psutil.Process]:
        """The run's processes that are still there after a moment to die."""
        found = psutil.process_iter(["environ"])
        ours = [
            process for process in found if (process.info["environ"] or {}).get("RUN_MARK") == str(self.out)
        ]
        deadline = time.monotonic() + 3
        while (ours := list(filter(_is_running, ours))) and time.monotonic() < deadline:
            time.sleep(0.02)
        return ours

    @property
    def _log(self) -> Path:
        return self.table.with_name(f"{self.out.name}.log")


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def kill(build: Build, seconds: float, after: str = "", ending: int = signal.SIGKILL) -> int:
    """Signal the command, not its workers, `seconds` after it has printed `after`. Returns its status."""
    process = build.start()
    build.wait_for(process, after)
    time.sleep(seconds)
    process.send_signal(ending)
    return process.wait()


def workers(process: subprocess.Popen[str]) -> list[psutil.Process]:
    """The command's workers: the last generation below it, other than Python's own helpers."""
    below = psutil.Process(process.pid).children(recursive=True)
    leaves = [each for each in below if not each.children() and each.ppid() != process.pid]
    return [each for each in leaves if "resource_tracker import" not in " ".join(each.cmdline())]


def kill_worker(build: Build) -> int:
    process = build.start()
    build.wait_for(process, "Round 1")
    workers(process)[0].kill()
    return process.wait()


def truncate(build: Build) -> int:
    status = kill(build, 0, after="Round 2")
    for path in build.results()[::5]:
        os.truncate(path, path.stat().st_size // 2)
    return status


def fill_disk(build: Build, free: int) -> int:
    ballast = build.out.with_name("ballast")
    ballast.write_bytes(bytes(shutil.disk_usage(ballast.parent).free - free))
    status = build.run()
    ballast.unlink()
    assert "quota is full" in build.messages() and "Traceback" not in build.messages(), build.messages()
    return status


def trial(name: str, build: Build, mishap: Callable[[Build], int], expected: dict[str, str]) -> list[object]:
    status = mishap(build)
    phases = [line[7:].split(",")[0] for line in build.messages().splitlines() if line.startswith("[")]
    left = len(build.survivors())
    same = build.run() == 0 and release_digests(build.out) == expected
    if not same:
        print(f"After {name}, the same command said:\n{build.messages()}", file=sys.stderr)
        shutil.copytree(build.out, build.table.with_name(name))
    shutil.rmtree(build.out)
    return [name, phases[-1] if phases else "Starting", status, left + len(build.survivors()), same]


def trials(
    folder: Path, kills: int, seed: int, others: bool, small_disk: Path | None
) -> Iterator[list[object]]:
    table = write_cohort(folder / "cohort", AGES, voxel_size=2.5).table
    for name in ("warm-up", "whole"):  # the first may have to compile
        whole, started = Build(table, folder / name), time.monotonic()
        assert whole.run() == 0, whole.messages()
    seconds, expected = time.monotonic() - started, release_digests(whole.out)
    build, moments = Build(table, folder / "cut"), random.Random(seed)
    done = 0
    while done < kills:
        moment = moments.uniform(0, seconds)
        row = trial(f"kill -9 at {moment:.1f} s", build, lambda b, moment=moment: kill(b, moment), expected)
        if row[2] != 0:  # else the build had already finished
            done += 1
            yield row
    if not others:
        return
    for phase in ("Templates", "Norms", "Release"):  # short, so random moments may miss them
        yield trial(f"kill -9 in {phase}", build, lambda b, phase=phase: kill(b, 0.1, phase), expected)
    yield trial("Ctrl-C", build, lambda b: kill(b, 0.1, "Round 1", signal.SIGINT), expected)
    yield trial("a worker killed", build, kill_worker, expected)
    yield trial("work files truncated", build, truncate, expected)
    if small_disk:
        size = sum(path.stat().st_size for path in whole.out.rglob("*"))
        for share in (0, 0.2, 0.6, 0.95):
            mishap = lambda b, free=int(share * size): fill_disk(b, free)  # noqa: E731
            yield trial(f"disk full at {share:.0%}", Build(table, small_disk / "cut"), mishap, expected)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder to work in")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only-kills", action="store_true")
    parser.add_argument("--small-disk", type=Path, metavar="MOUNT")
    options = parser.parse_args()
    options.folder.mkdir(parents=True)
    shown, rows = itertools.tee(
        trials(
            options.folder.absolute(), options.kills, options.seed, not options.only_kills, options.small_disk
        )
    )
    print_table(["Mishap", "Last phase", "Status", "Processes left", "Same release"], shown)
    sys.exit(any(left or not same for *_, left, same in rows))


if __name__ == "__main__":
    main()
