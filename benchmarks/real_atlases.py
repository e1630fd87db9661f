"""The atlases of the real cohorts, with default settings, measured on their released files.

python -m benchmarks.real_atlases FOLDER [fetal] [adult]
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np

from atlas.pipeline.work.finished import Finished
from benchmarks import scoring
from benchmarks.timing import ATLAS, run

VENTRICLES = (4, 49, 50, 51, 52)  # third and lateral


def millilitres(path: Path, values: tuple[int, ...] = (1,)) -> float:
    image = nib.load(path)
    return np.isin(np.asarray(image.dataobj), values).sum() * abs(np.linalg.det(image.affine)) / 1000


def build(table: str, out: Path, *settings: str) -> Finished:
    if not (out / "release").exists():
        cost = run([*ATLAS, "build", scoring.data_folder() / table, "--out", out, *settings])
        print(f"\n{table}: {cost.seconds:.0f} s, {cost.memory:.0f} MB\n")
    return Finished.open(out)


def compare(finished: Finished, column: str, suffix: str, values: tuple[int, ...]) -> None:
    """Each template's volume beside a weighted straight line through the scans' log volumes."""
    ages, rows = finished.kernel.ages, []
    logs = np.log([millilitres(scan.files[column], values) for scan in finished.cohort.scans])
    for age in finished.knots:
        width = finished.kernel.width(age)
        expected = np.exp(np.polyfit(ages - age, logs, 1, w=np.exp(-0.25 * ((ages - age) / width) ** 2))[1])
        [path] = finished.folder.glob(f"release/tpl-*/cohort-{age:g}/*cohort-{age:g}_{suffix}.nii.gz")
        found = millilitres(path, values)
        rows.append([age, width, found, expected, f"{found / expected - 1:+.1%}"])
    scoring.print_table(["Age", "Kernel width", "Template, mL", "Regression, mL", "Difference"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cohorts", nargs="*", default=["fetal", "adult"])
    options = parser.parse_args()
    if "fetal" in options.cohorts:
        compare(build("fetal-sba/cohort.tsv", options.folder / "fetal"), "mask", "desc-brain_mask", (1,))
    if "adult" in options.cohorts:
        adults = build("ixi/cohort.tsv", options.folder / "adult", "--set", "age_unit=years")
        compare(adults, "dseg", "dseg", VENTRICLES)


if __name__ == "__main__":
    main()
