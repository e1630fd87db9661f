"""The deformable stage of a pair on one thread and on several. It needs an idle machine.

The two take turns, and each time is the least of its repeats. A new scan goes through the same stage, with
one view of the images where a fetal pair has two.
"""

import argparse
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # as the command sets it, before torch loads

import torch

from atlas.execution.allocator import keep_freed_memory
from atlas.execution.resources import available_cores
from atlas.io.images.scans import read_scan
from atlas.phantom.cohort import write_cohort
from atlas.registration.pair import Pair
from atlas.registration.register import deform, register
from atlas.registration.settings import Settings
from benchmarks import scoring


def pairs() -> Iterator[tuple[str, Pair]]:
    adults, fetal = scoring.read_rows("ixi/small.tsv")[:2], scoring.read_rows("fetal-sba/cohort.tsv")[9:13:3]
    for name, rows, channel, pad_with_fluid in (
        ("Adults", adults, "T1w", False),
        ("Fetal, one view", fetal, "T2w", False),
        ("Fetal, two views", fetal, "T2w", True),
    ):
        fixed, moving = (read_scan({channel: row[channel]}, row.get("mask")) for row in rows)
        yield name, register(fixed, moving, Settings(), pad_with_fluid=pad_with_fluid).pair
    with TemporaryDirectory() as folder:
        table = write_cohort(Path(folder), [39, 41], voxel_size=0.5, sulci=1, partial_volume=False).table
        fixed, moving = (read_scan({"T2w": row["T2w"]}) for row in scoring.read_rows(table))
    yield "Phantoms at 0.5 mm, one view", register(fixed, moving, Settings()).pair


def row(name: str, pair: Pair, threads: int, repeats: int) -> list[object]:
    times, results = {1: [], threads: []}, {}
    for count in [1, threads] * repeats:
        torch.set_num_threads(count)
        fresh, start = replace(pair), time.perf_counter()  # without its cached pyramid
        results[count] = deform(fresh, Settings()).vectors
        times[count].append(time.perf_counter() - start)
    one, several = min(times[1]), min(times[threads])
    same = torch.equal(results[1], results[threads])
    return [name, "×".join(map(str, pair.grid.shape)), one, several, f"{one / several:.2f}", same]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=max(2, available_cores()))
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    keep_freed_memory()
    header = ["Pair", "Voxels", "One thread (s)", f"{options.threads} threads (s)", "Speed-up", "Same bits"]
    scoring.print_table(header, (row(*each, options.threads, options.repeats) for each in pairs()))


if __name__ == "__main__":
    main()
