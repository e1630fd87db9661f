"""What `atlas check` estimates for the real cohorts, beside what their builds take.

ATLAS_DATA=... ATLAS_FETUSES=... python -m benchmarks.estimates FOLDER
"""

import argparse
import json
import subprocess
from pathlib import Path

from benchmarks.scoring import data_folder, fetuses_folder, print_table
from benchmarks.timing import ATLAS, run


def row(table: Path, setting: str, out: Path) -> list[str]:
    plan = json.loads(subprocess.check_output([*ATLAS, "check", table, "--set", setting, "--json"]))
    cost = run([*ATLAS, "build", table, "--set", setting, "--out", out], out)
    estimates = plan["time"]["seconds"], plan["worker_memory_bytes"] / 1e6, plan["disk_bytes"] / 1e6
    pairs = zip(estimates, (cost.seconds, cost.largest, cost.disk), strict=True)
    return [f"{table.parent.name}/{table.name}", *(f"{guess:.0f} / {found:.0f}" for guess, found in pairs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder to work in")
    folder, data = parser.parse_args().folder, data_folder()
    folder.mkdir(parents=True)
    jobs = [
        (data / "ixi/small.tsv", "age_column=none"),
        (data / "ixi/cohort.tsv", "age_unit=years"),
        (data / "mice/wild.tsv", "age_column=none"),
        (fetuses_folder() / "older.tsv", "age_column=none"),
        (data / "fetal-sba/cohort.tsv", "age_unit=weeks"),
    ]
    header = ["Estimated / measured", "Seconds", "Largest process, MB", "Most disk, MB"]
    print_table(header, [row(*job, folder / str(n)) for n, job in enumerate(jobs)])


if __name__ == "__main__":
    main()
