"""What whole commands take on the real cohorts, beside what `atlas check` estimates for the builds.

    ATLAS_DATA=... ATLAS_FETUSES=... python -m benchmarks.estimates FOLDER

A single template also gets its native Dice, and new scans the Dice of their labels.
"""

import argparse
import json
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import atlas
from benchmarks import scoring
from benchmarks.timing import ATLAS, Cost, run

HEADER = ["Measured (estimated)", "Seconds", "Largest process, MB", "Most disk, MB", "Dice"]
ONE_TEMPLATE = "age_column=none"


def taken(cost: Cost) -> list[int]:
    return [round(value) for value in (cost.seconds, cost.largest, cost.disk)]


def native_dice(table: Path, out: Path) -> float:
    scans = scoring.read_rows(table)
    atlas.export(out, out / "fields", workers=1)
    fields = [out / "fields" / f"{scan['id']}_to-atlas.nii.gz" for scan in scans]
    labels = [scoring.resample_labels(scan["dseg"], field) for scan, field in zip(scans, fields, strict=True)]
    return scoring.native_dice(labels, list(map(scoring.jacobian, fields)))


def build(table: Path, setting: str, out: Path) -> list[object]:
    plan = json.loads(subprocess.check_output([*ATLAS, "check", table, "--set", setting, "--json"]))
    cost = run([*ATLAS, "build", table, "--set", setting, "--out", out], out)
    estimates = plan["time"]["seconds"], plan["worker_memory_bytes"] / 1e6, plan["disk_bytes"] / 1e6
    cells = [f"{found} ({guess:.0f})" for found, guess in zip(taken(cost), estimates, strict=True)]
    return [out.name, *cells, native_dice(table, out) if setting == ONE_TEMPLATE else ""]


def register(built: Path, table: Path, out: Path) -> list[object]:
    cost = run([*ATLAS, "register", built, table, "--out", out], out)
    maps = [(scan["dseg"], out / scan["id"] / "dseg.nii.gz") for scan in scoring.read_rows(table)]
    return [out.name, *taken(cost), np.mean([scoring.dice(*map(scoring.read_array, two)) for two in maps])]


def rows(folder: Path) -> Iterator[list[object]]:
    data, adults = scoring.data_folder(), folder / "48-adults"
    yield build(data / "ixi/small.tsv", ONE_TEMPLATE, folder / "12-adults")
    yield build(data / "mice/wild.tsv", ONE_TEMPLATE, folder / "mice")
    yield build(scoring.fetuses_folder() / "older.tsv", ONE_TEMPLATE, folder / "fetuses")
    yield build(data / "fetal-sba/cohort.tsv", "age_unit=weeks", folder / "fetal-sba")
    yield build(data / "ixi/cohort.tsv", "age_unit=years", adults)
    yield register(adults, data / "ixi/unseen.tsv", folder / "new-scans")
    out = folder / "comparison"
    yield [out.name, *taken(run([*ATLAS, "compare", adults, "--by", "age", "--out", out], out)), ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder to work in")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True)
    run([*ATLAS, "demo", folder / "warm-up"])  # so that no timed run compiles
    scoring.print_table(HEADER, rows(folder))


if __name__ == "__main__":
    main()
