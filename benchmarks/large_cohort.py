"""A build of the dHCP atlas's size, from table to verified release.

    ATLAS_DATA=... python -m benchmarks.large_cohort FOLDER [--scans 275] [--voxel-size 0.5]

The scans are phantoms with 87 labels and the ages of dhcp-ages.tsv, built with the preset `neonatal` by two
workers. The same command resumes after an interruption; add up the times of its runs.
"""

import argparse
import sys
import threading
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import atlas
from atlas.execution.progress import Progress
from atlas.phantom.cohort import write_cohort
from benchmarks.scoring import data_folder, print_table


class Stopwatch(Progress):
    """The seconds of each phase, and the most memory that one worker took."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.name, self.last, self.largest = "Start-up", time.monotonic(), 0
        threading.Thread(target=self.watch_memory, daemon=True).start()

    def phase(self, name: str, share: float) -> None:
        now = time.monotonic()
        self.seconds[self.name] += now - self.last
        print(f"{self.name}: {now - self.last:.0f} s", file=sys.stderr)
        self.name, self.last = name, now

    def watch_memory(self) -> None:
        while True:
            with suppress(psutil.Error, ValueError):
                sizes = [child.memory_info().rss for child in psutil.Process().children(recursive=True)]
                self.largest = max(self.largest, *sizes, 0)
            time.sleep(0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scans", type=int, default=275)
    parser.add_argument("--voxel-size", type=float, default=0.5)
    options = parser.parse_args()
    recipe = options.folder / "recipe.toml"
    if not recipe.exists():
        ages = np.sort(np.loadtxt(data_folder() / "dhcp-ages.tsv", skiprows=1))
        chosen = ages[np.linspace(0, len(ages) - 1, options.scans).round().astype(int)].tolist()
        cohort = write_cohort(options.folder / "cohort", chosen, voxel_size=options.voxel_size, labels=87)
        atlas.init(cohort.table, preset="neonatal", out=recipe)
    watch = Stopwatch()
    out = atlas.build(recipe, options.folder / "atlas", workers=2, progress=watch)
    watch.phase("Verifying", 0)
    if problems := atlas.verify(out / "release"):
        raise SystemExit("\n".join(problems))
    watch.phase("", 0)
    print_table(["Phase", "Seconds"], [*watch.seconds.items(), ("All", sum(watch.seconds.values()))])
    disk = sum(path.stat().st_size for path in (out / "work").rglob("*") if path.is_file())
    print(f"\nLargest worker: {watch.largest / 1e9:.2f} GB. Work folder: {disk / 1e9:.2f} GB.")


if __name__ == "__main__":
    main()
