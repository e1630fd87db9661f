"""The groupwise method beside the baselines that Schuh et al. compare it with, scored by `atlas evaluate`.

python -m benchmarks.baselines FOLDER [adults] [fetuses]

Every cohort is of real individuals, and no two of its groups share one.
"""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import atlas
from benchmarks.scoring import fetuses_folder, print_table, read_rows

METHODS = {
    "groupwise": {},
    "affine": {"method": "affine"},
    "pairwise, arithmetic": {"method": "pairwise", "pairwise.mean": "arithmetic"},
    "pairwise, Log-Euclidean": {"method": "pairwise"},
    "independent": {"method": "independent"},  # without ages, this is groupwise
}
COHORTS = ("adults", "fetuses")
FIGURES = ("Sharpness", "Intensity SD", "Label entropy", "Group Dice")
OVER_AGE = ("Path disagreement, mm", "Intensity roughness")


def groups(cohort: str) -> tuple[list[list[dict]], dict]:
    """The rows of each group, and the settings of their builds."""
    if cohort == "adults":
        rows = read_rows("ixi/cohort.tsv")  # in order of age
        return [rows[first::8] for first in (1, 4, 7)], {"age_unit": "years", "ages": [30, 45, 60]}
    if cohort == "fetuses":
        return [read_rows(fetuses_folder() / "older.tsv")], {"resolution": 1.2}
    raise SystemExit(f"The cohorts are {' and '.join(COHORTS)}, not {cohort}.")


def figures(rows: list[dict], out: Path, settings: dict) -> list[float]:
    out.mkdir(parents=True)
    with (out / "cohort.tsv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], delimiter="\t")
        writer.writeheader()
        writer.writerows(rows)
    built = atlas.build(out / "cohort.tsv", out / "atlas", settings=settings, workers=1)
    summary = atlas.evaluate(built, workers=1)["summary"]
    [intensity], labels = summary["intensity"].values(), summary["labels"]["dseg"]
    found = [intensity["sharpness"], intensity["deviation"], labels["entropy"], labels["group_dice"]]
    if "ages" in settings:
        found += [summary["temporal"]["path_disagreement_mm"], summary["temporal"]["intensity_roughness"]]
    return found


def table(cohort: str, folder: Path) -> None:
    members, settings = groups(cohort)

    def rows() -> Iterator[list[object]]:
        for name, own in METHODS.items():
            if name != "independent" or "ages" in settings:
                found = [figures(g, folder / f"{name} {n}", settings | own) for n, g in enumerate(members)]
                yield [
                    name,
                    *(", ".join(f"{value:.3f}" for value in column) for column in np.transpose(found)),
                ]

    print(f"\n{cohort}, by group\n")
    print_table(("Method", *FIGURES, *(OVER_AGE if "ages" in settings else ())), rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder to work in")
    parser.add_argument("cohorts", nargs="*", default=COHORTS)
    options = parser.parse_args()
    for cohort in options.cohorts:
        table(cohort, options.folder / cohort)


if __name__ == "__main__":
    main()
