"""This version beside an earlier one, as whole commands, one after the other.

    python -m benchmarks.earlier FOLDER CHECKOUT [PART]... [--phantoms RECIPE]

CHECKOUT is a folder with the earlier version's source. The parts are the builds `adults`, `fetal-sba` and
`48-adults`; and `new-scans`, a table of 12 adults against each version's own atlas of `adults`. With a RECIPE
that `benchmarks.large_cohort` wrote, `phantoms` builds that too.
"""

import argparse
from pathlib import Path

from benchmarks.scoring import data_folder, print_table
from benchmarks.timing import ATLAS, run, size_of

HEADER = ["Job", "Version", "Seconds", "Core-seconds", "Work MB", "Most disk MB", "Largest process MB"]


def arguments(part: str, folder: Path, phantoms: Path | None) -> list:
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
    options = parser.parse_args()
    options.folder.mkdir(parents=True)
    sources = {"earlier": options.checkout.absolute(), "this": Path(__file__).parents[1]}

    def row(part: str, version: str) -> list[object]:
        folder = options.folder / version
        command = [*ATLAS, *arguments(part, folder, options.phantoms), "--out", folder / part]
        cost = run(command, folder / part, PYTHONPATH=str(sources[version]), PYTHONSAFEPATH="1")
        sizes = size_of(folder / part / "work") / 1e6, cost.disk, cost.largest
        return [part, version, cost.seconds, cost.core_seconds, *map(round, sizes)]

    # The first build of each version compiles its kernels, and makes the atlas for the new scans.
    for version in sources:
        row("adults", version)
        (options.folder / version / "adults").rename(options.folder / version / "first")
    print_table(HEADER, (row(part, version) for part in options.parts for version in sources))


if __name__ == "__main__":
    main()
