"""Each `growth.method` of `atlas build`: how well labels follow growth, and what it costs.

python -m benchmarks.growth_estimators phantom|fetal-sba [METHOD...]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import atlas
from atlas.geometry import field
from atlas.geometry.image import Image, resample
from atlas.groupwise.template import most_likely
from atlas.phantom.cohort import write_cohort
from atlas.pipeline.work.finished import Finished
from benchmarks.scoring import data_folder, dice, group_dice, print_table

METHODS = ["residual", "register", "demons", "muster", "growth"]


def cohort(name: str, folder: Path) -> tuple[Path, dict]:
    if name == "fetal-sba":
        return data_folder() / "fetal-sba/cohort.tsv", {"resolution": 2.0}
    table = write_cohort(folder, np.linspace(24, 40, 24), voxel_size=2.5).table
    return table, {"ages": list(range(24, 41, 2))}


def along_growth(built: Finished) -> tuple[float, float, int]:
    """Dice of the templates' labels between neighbours and from first to last; and the folds in that map."""
    grid, knots, last = built.grid, built.knots, len(built.knots) - 1
    labels = [most_likely(built.template(k).labels["dseg"], grid.shape) for k in range(len(knots))]

    def overlap(a: int, b: int) -> float:
        transform = built.growth.transform(knots[b], knots[a])
        return dice(resample(Image.of(labels[a], grid), grid, transform, "nearest").numpy(), labels[b])

    jacobian = field.jacobian(built.growth.transform(knots[-1], knots[0]).dense(grid)).numpy()
    folded = int((jacobian[labels[-1] > 0] <= 0).sum())
    return np.mean([overlap(k, k + 1) for k in range(last)]), overlap(0, last), folded


def across_ages(built: Finished) -> float:
    """The group Dice of all scans' own labels, carried to the middle age."""
    age, maps = built.knots[len(built.knots) // 2], []
    for scan in range(len(built.cohort.scans)):
        transform = built.placement(scan).to_atlas(built.growth, age)
        maps.append(resample(built.prepared(scan).labels["dseg"], built.grid, transform, "nearest").numpy())
    return group_dice(maps)


def rows(name: str, methods: list[str]):
    with tempfile.TemporaryDirectory() as folder:
        table, settings = cohort(name, Path(folder))
        atlas.build(table, Path(folder, "warm-up"), settings=settings | {"rounds": 0}, workers=1)
        for method in methods:
            start = time.process_time()
            out = atlas.build(
                table, Path(folder, method), settings=settings | {"growth.method": method}, workers=1
            )
            seconds, built = time.process_time() - start, Finished.open(out)
            yield method, *along_growth(built), across_ages(built), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cohort", choices=["phantom", "fetal-sba"])
    parser.add_argument("methods", nargs="*", default=METHODS)
    options = parser.parse_args()
    header = ["growth.method", "Neighbours", "First to last", "Folded voxels", "Scans at one age", "CPU s"]
    print_table(header, rows(options.cohort, options.methods))
