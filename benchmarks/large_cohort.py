"""A build of the dHCP atlas's size, from table to verified release.

    ATLAS_DATA=... python -m benchmarks.large_cohort FOLDER [--scans 275] [--voxel-size 0.5]

The scans are phantoms with 87 labels, sulci of their own and the ages of dhcp-ages.tsv. Two workers build
them with the preset `neonatal`, and the result is compared with the truth. The same command resumes after an
interruption; add up the times of its runs.
"""

import argparse
import json
import sys
import threading
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
import psutil

import atlas
from atlas.execution.progress import Progress
from atlas.io.shipped import shipped
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import write_cohort
from benchmarks import phantom_truth
from benchmarks.scoring import data_folder, print_table
from benchmarks.timing import size_of

LABELS = 87


class Stopwatch(Progress):
    """The seconds of each phase, the most memory that one worker took, and the most disk of `folder`."""

    def __init__(self, folder: Path) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.name, self.last, self.memory, self.disk = "Start-up", time.monotonic(), 0, 0
        threading.Thread(target=self.watch, args=[folder], daemon=True).start()

    def phase(self, name: str, share: float) -> None:
        now = time.monotonic()
        self.seconds[self.name] += now - self.last
        peaks = f"{self.memory / 1e9:.2f} GB a worker, {self.disk / 1e9:.1f} GB of disk"
        print(f"{self.name}: {now - self.last:.0f} s. So far {peaks}", file=sys.stderr)
        self.name, self.last = name, now

    def watch(self, folder: Path) -> None:
        """Workers keep the memory that they free, so a look every few seconds misses no peak."""
        while True:
            with suppress(psutil.Error, OSError):
                sizes = [child.memory_info().rss for child in psutil.Process().children(recursive=True)]
                self.memory = max([self.memory, *sizes])
                self.disk = max(self.disk, size_of(folder))
            time.sleep(3)


def write_phantoms(recipe: Path, count: int, voxel_size: float) -> None:
    """The scans, the truth about them in brains.json, and last the recipe."""
    ages = np.sort(np.loadtxt(data_folder() / "dhcp-ages.tsv", skiprows=1))
    chosen = np.random.default_rng(0).permutation(
        ages[np.linspace(0, len(ages) - 1, count).round().astype(int)]
    )
    cohort = write_cohort(
        recipe.parent / "cohort",
        chosen.tolist(),
        voxel_size=voxel_size,
        labels=LABELS,
        sulci=1,
        partial_volume=False,
    )
    brains = {id: asdict(brain) | {"pose": brain.pose.tolist()} for id, brain in cohort.brains.items()}
    (recipe.parent / "brains.json").write_text(json.dumps(brains))
    # The preset lacks the newer keys that `atlas init` adds, so earlier versions can read this too.
    recipe.write_text(f'cohort = "cohort/{cohort.table.name}"\n' + shipped("recipes")["neonatal"].read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scans", type=int, default=275)
    parser.add_argument("--voxel-size", type=float, default=0.5)
    options = parser.parse_args()
    recipe = options.folder / "recipe.toml"
    if not recipe.exists():
        write_phantoms(recipe, options.scans, options.voxel_size)
    watch = Stopwatch(options.folder / "atlas")
    out = atlas.build(recipe, options.folder / "atlas", workers=2, progress=watch)
    watch.phase("Verifying", 0)
    if problems := atlas.verify(out / "release"):
        raise SystemExit("\n".join(problems))
    watch.phase("", 0)
    print_table(["Phase", "Seconds"], [*watch.seconds.items(), ("All", sum(watch.seconds.values()))])
    work, release = (size_of(out / name) / 1e9 for name in ("work", "release"))
    print(f"\nLargest worker: {watch.memory / 1e9:.2f} GB. Most disk: {watch.disk / 1e9:.1f} GB.")
    print(f"Left: {work:.1f} GB of work files, and a release of {release:.2f} GB.\n")
    records = json.loads((options.folder / "brains.json").read_text())
    brains = {id: Brain(**record | {"pose": np.array(record["pose"])}) for id, record in records.items()}
    print_table(phantom_truth.HEADER, phantom_truth.rows(out, brains, LABELS))


if __name__ == "__main__":
    main()
