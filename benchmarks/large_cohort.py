"""A build of the dHCP atlas's size, extrapolated from a few phantom scans at its full resolution.

    python -m benchmarks.large_cohort FOLDER [--scans 8]

The scans have 200×240×200 voxels of 0.5 mm and 87 labels. They are built at three ages, for the four rounds
of the default schedule, with two workers. Each kind of task is then scaled by how often a cohort with the
ages of dhcp-ages.tsv, nine templates and eight rounds needs it. Rounds five to eight count as round four.
"""

import argparse
import threading
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import atlas
from atlas.execution.progress import Progress
from atlas.groupwise.kernel import Kernel
from atlas.phantom.cohort import write_cohort
from atlas.pipeline.finished import Finished
from benchmarks.scoring import data_folder, print_table

WORKERS, ROUNDS, KNOTS = 2, 8, range(36, 45)
# What each kind of task is paid for: by the scan, by the template, or by each scan near each template.
BY_KNOT = {"register_templates", "carry_step", "summarise", "_affine_mean", "_publish_knot"}
BY_WARP = {"average", "add_up", "merge", "mean_velocity", "_whole", "_part", "_merged"}


class Stopwatch(Progress):
    """Shares each phase's wall-clock time among its kinds of task, by how long each kept a worker busy."""

    def __init__(self) -> None:
        self.seconds: dict[tuple[str, str], float] = defaultdict(float)
        self.name, self.last, self.largest = "Start-up", time.monotonic(), 0
        threading.Thread(target=self.watch_memory, daemon=True).start()

    def phase(self, name: str, share: float) -> None:
        self.book("waiting")
        self.name = name

    def advance(self, task) -> None:
        self.book(task.function.__name__)

    def book(self, kind: str) -> None:
        now = time.monotonic()
        self.seconds[self.name, kind] += now - self.last
        self.last = now

    def watch_memory(self) -> None:
        while True:
            with suppress(psutil.Error, ValueError):
                sizes = [child.memory_info().rss for child in psutil.Process().children(recursive=True)]
                self.largest = max(self.largest, *sizes, 0)
            time.sleep(0.1)


def counts(kernel: Kernel, knots) -> dict[str, int]:
    warps = sum(np.count_nonzero(kernel.weights(knot)) for knot in knots)
    return {"scans": len(kernel.ages), "knots": len(knots), "warps": int(warps)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder to work in")
    parser.add_argument("--scans", type=int, default=8)
    options = parser.parse_args()
    ages = np.linspace(42, 44, options.scans).round(2).tolist()
    cohort = write_cohort(options.folder / "cohort", ages, voxel_size=0.5, shape=(200, 240, 200), labels=87)
    watch, settings = Stopwatch(), {"ages": [42, 43, 44], "tolerance": 0}
    out = atlas.build(
        cohort.table, options.folder / "atlas", settings=settings, workers=WORKERS, progress=watch
    )
    watch.book("waiting")

    finished, dhcp = Finished.open(out), np.loadtxt(data_folder() / "dhcp-ages.tsv", skiprows=1)
    whole = Kernel(dhcp, np.ones(len(dhcp)), np.arange(len(dhcp)), 1.0).with_default_target()
    ours, theirs = counts(finished.kernel, finished.knots), counts(whole, KNOTS)
    phases: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for (phase, kind), seconds in watch.seconds.items():
        unit = "knots" if kind in BY_KNOT else "warps" if kind in BY_WARP else "scans"
        repeats = 1 + (ROUNDS - 4) * phase.startswith("Round 4")
        phases[phase] += seconds, seconds * repeats * theirs[unit] / ours[unit] / 60
    rows = [[name, *figures] for name, figures in phases.items()] + [["All", *sum(phases.values())]]
    print_table(["Phase", "Measured, seconds", "Extrapolated, minutes"], rows)
    disk = sum(path.stat().st_size for path in out.glob("work/*/*.npz"))
    print(f"\nMeasured {ours}; extrapolated to {theirs}. Template grid {finished.grid.shape}.")
    print(f"Largest worker: {watch.largest / 1e9:.2f} GB. Work files: {disk / 1e9:.2f} GB.")


if __name__ == "__main__":
    main()
