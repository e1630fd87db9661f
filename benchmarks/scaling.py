"""How time and memory grow with the number of scans.

    python -m benchmarks.scaling FOLDER [--scans 200 2000] [--voxel-size 4.5]

Each cohort is synthetic, spread evenly over 30 to 38 weeks, and built at the same five
ages without a search of poses. Memory is the peak of the resident sets of all processes together.
"""

import argparse
from itertools import chain
from pathlib import Path

import numpy as np

from atlas.phantom.cohort import write_cohort
from benchmarks.scoring import print_table
from benchmarks.timing import ATLAS, Cost, run

SETTINGS = ["--set", "ages=[30,32,34,36,38]", "--set", "registration.pose=headers"]
WORKERS = ["--workers", "2"]  # so that both cohorts are built in the same way


UNITS = ("Seconds", "Core-seconds", "MB")


def figures(cost: Cost) -> tuple[float, float, float]:
    return cost.seconds, cost.core_seconds, cost.memory


def measure(folder: Path, count: int, voxel_size: float) -> dict[str, Cost]:
    ages, out = np.linspace(30, 38, count).round(2).tolist(), folder / "atlas"
    table = write_cohort(folder / "cohort", ages, voxel_size=voxel_size, partial_volume=False).table
    build = ["build", table, *SETTINGS, "--out", out, *WORKERS]
    commands = {
        "check": ["check", table, *SETTINGS],
        "build": build,
        "build again": build,
        "export": ["export", out, "--out", folder / "fields", *WORKERS],
    }
    return {name: run([*ATLAS, *command]) for name, command in commands.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder to work in")
    parser.add_argument("--scans", type=int, nargs=2, default=[200, 2000])
    parser.add_argument("--voxel-size", type=float, default=4.5)
    options = parser.parse_args()
    options.folder.mkdir(parents=True)
    _, few, many = (  # the first compiles the kernels, if need be
        measure(options.folder / str(n), count, options.voxel_size)
        for n, count in enumerate([5, *options.scans])
    )
    rows = [
        [name, *(x for pair in zip(figures(a), figures(b), strict=True) for x in (*pair, pair[1] / pair[0]))]
        for name, a, b in zip(few, few.values(), many.values(), strict=True)
    ]
    columns = [[f"{unit}, {count} scans" for count in options.scans] + ["Ratio"] for unit in UNITS]
    print_table(["Command", *chain(*columns)], rows)


if __name__ == "__main__":
    main()
