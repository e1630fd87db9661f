"""How well `atlas register` labels scans that an atlas has not seen, and how well it tells their age.

    ATLAS_DATA=... python -m benchmarks.new_scans {phantom,fetal,adult} FOLDER

FOLDER keeps the atlas, so a second run only registers.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import atlas
from atlas.analysis.blend import Blend
from atlas.analysis.fit import driving_template
from atlas.geometry.transform import Transform
from atlas.groupwise.template import most_likely
from atlas.io.cohort import Scan
from atlas.io.cohort_table import read_cohort
from atlas.io.images import read_image, read_labels
from atlas.io.scans import read_scan
from atlas.io.table import is_missing, read_table
from atlas.phantom.cohort import write_cohort
from atlas.registration.affine import align
from atlas.release.reader import Release
from benchmarks.scoring import data_folder, dice, print_table


def phantom(folder: Path):
    """40 scans of 24 to 40 weeks, and 20 other individuals."""
    random = np.random.default_rng(2)
    known = write_cohort(folder / "known", np.linspace(24, 40, 40), voxel_size=2.0)
    unseen = write_cohort(
        folder / "unseen", np.sort(random.uniform(24, 40, 20)), voxel_size=2.0, oblique=True, pose=3, seed=2
    )
    return known.table, {}, read_cohort(unseen.table)[0].scans


def fetal(_: Path):
    """Every third inner week is left out."""
    table = data_folder() / "fetal-sba" / "cohort.tsv"
    unseen = [scan for scan in read_cohort(table)[0].scans if scan.age in (23, 26, 29, 32)]
    return table, {"exclude": [scan.id for scan in unseen], "ages": list(range(21, 35))}, unseen


def adult(_: Path):
    folder = data_folder() / "ixi"
    return folder / "cohort.tsv", {"age_unit": "years"}, read_cohort(folder / "unseen.tsv")[0].scans


def affine_labels(release: Release, scan: Scan, age: float) -> np.ndarray:
    """The same template's label probabilities, carried by affine alignment alone."""
    name, channel = next(iter(read_scan(scan.images, scan.mask).channels.items()))
    template = driving_template(Blend.at(release, age), [name])
    grid = read_labels(scan.labels["dseg"])[1]
    seen = Blend.at(release, age, grid, Transform(np.linalg.inv(align(template, channel.image))))
    return most_likely(seen.probabilities("dseg"), grid.shape)


def measure(release: Release, scan: Scan, out: Path) -> dict[str, float]:
    image, truth = next(iter(scan.images.values())), read_labels(scan.labels["dseg"])[0]
    row = {"age": scan.age}
    for kind, age in (("estimated", None), ("given", scan.age)):
        start = time.process_time()
        result = atlas.register(release.root, image, out, age=age, mask=scan.mask)
        row[f"cpu_s_{kind}"] = time.process_time() - start
        row[f"dice_{kind}"] = dice(read_labels(out / "dseg.nii.gz")[0], truth)
        if age is None:
            low, high = result["age_interval"]
            row |= {"abs_error": abs(result["age"] - scan.age), "half_width": (high - low) / 2}
            row["covered"] = low <= scan.age <= high
    scores = [
        float(r.cells["z"]) for r in read_table(out / "volumes.tsv").rows if not is_missing(r.cells["z"])
    ]
    z_map = read_image(out / "logjacobian_z.nii.gz")[0]
    return row | {
        "dice_affine": dice(affine_labels(release, scan, result["atlas_age"]), truth),
        "volume_z_rms": np.sqrt(np.mean(np.square(scores))),
        "map_z_rms": np.sqrt(np.mean(z_map[z_map != 0] ** 2)),
        "similarity": result["similarity"],
        "overlap": result["brain_overlap"],
    }


def main() -> None:
    cohorts = {cohort.__name__: cohort for cohort in (phantom, fetal, adult)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cohort", choices=cohorts)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    table, settings, unseen = cohorts[arguments.cohort](arguments.folder)
    release = Release.open(atlas.build(table, arguments.folder / "atlas", settings=settings))
    rows = {scan.id: measure(release, scan, arguments.folder / "registered" / scan.id) for scan in unseen}
    columns = list(rows[unseen[0].id])
    means = {name: np.mean([row[name] for row in rows.values()]) for name in columns}
    print_table(["scan", *columns], [[id, *row.values()] for id, row in (rows | {"mean": means}).items()])


if __name__ == "__main__":
    main()
