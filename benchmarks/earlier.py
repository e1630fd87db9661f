"""This version beside an earlier one, as whole commands, one after the other.

    python -m benchmarks.earlier FOLDER CHECKOUT [PART]... [--phantoms RECIPE] [--repeats N]

CHECKOUT is a folder with the earlier version's source. The parts are the builds `adults`, `fetuses`,
`fetal-sba` and `48-adults`; `new-scans`, a table of 12 adults against each version's own atlas of `adults`;
and `first-demo`, the demo with no compiled kernel. With a RECIPE that `benchmarks.large_cohort` wrote,
`phantoms` builds that too.
"""

import argparse
import shutil
from itertools import product
from pathlib import Path

from benchmarks.scoring import data_folder, fetuses_folder, print_table
from benchmarks.timing import ATLAS, run, size_of

HEADER = ["Job", "Version", "Seconds", "Core-seconds", "Work MB", "Most disk MB", "Largest process MB"]


def arguments(part: str, folder: Path, phantoms: Path | None) -> list:
    if part == "fetuses":
        return ["build", fetuses_folder() / "older.tsv", "--set", "age_column=none"]
    data = data_folder()
    return {
        "adults": ["build", data / "ixi/small.tsv", "--set", "age_column=none"],
        "fetal-sba": ["build", data / "fetal-sba/cohort.tsv"],
        "48-adults": ["build", data / "ixi/cohort.tsv", "--set", "age_unit=years"],
        "new-scans": ["register", folder / "first/release", data / "ixi/unseen.tsv"],
        "phantoms": ["build", phantoms],
    }[part]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder to work in")
    parser.add_argument("checkout", type=Path)
    parser.add_argument("parts", nargs="*", default=["adults", "fetal-sba", "48-adults", "new-scans"])
    parser.add_argument("--phantoms", type=Path)
    parser.add_argument("--repeats", type=int, default=1, help="how often the versions take turns")
    options = parser.parse_args()
    options.folder.mkdir(parents=True)
    sources = {"earlier": options.checkout.absolute(), "this": Path(__file__).parents[1]}

    def row(part: str, version: str) -> list[object]:
        folder = options.folder / version
        shutil.rmtree(folder / part, ignore_errors=True)
        variables = {"PYTHONPATH": str(sources[version]), "PYTHONSAFEPATH": "1"}
        if part == "first-demo":
            words, variables["NUMBA_CACHE_DIR"] = ["demo"], str(folder / part / "kernels")
        else:
            words = [*arguments(part, folder, options.phantoms), "--out"]
        cost = run([*ATLAS, *words, folder / part], folder / part, **variables)
        sizes = size_of(folder / part / "work") / 1e6, cost.disk, cost.largest
        return [part, version, cost.seconds, cost.core_seconds, *map(round, sizes)]

    # The first build of each version compiles its kernels, and makes the atlas for the new scans.
    for version in sources:
        row("adults", version)
        (options.folder / version / "adults").rename(options.folder / version / "first")
    turns = product(options.parts, range(options.repeats), sources)
    print_table(HEADER, (row(part, version) for part, _, version in turns))


if __name__ == "__main__":
    main()
