"""Accuracy on individuals that differ much, and of settings other than the defaults.

ATLAS_DATA=... ATLAS_FETUSES=... python -m benchmarks.individuals FOLDER [ventricles] [settings] [poses]
"""

from itertools import permutations
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import atlas
from atlas.geometry import affine
from atlas.geometry.image import Image
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around, render
from atlas.registration.affine.search import align_images
from atlas.registration.intensity import normalise
from benchmarks import scoring

CORTEX = [37, 38, 41, 42, 112, 113]  # among the fetuses' structures


def ventricles(folder: Path) -> None:
    """Carried labels of scans with large ventricles, from an atlas of normal ones."""
    spina_bifida = [
        row for row in scoring.read_rows("fetal-sba/cohort.tsv") if row["age"] in ("27", "29", "31", "33")
    ]
    cases = [
        (
            "Transgenic mice",
            scoring.data_folder() / "mice/wild.tsv",
            scoring.read_rows("mice/transgenic.tsv"),
            10,
        ),
        ("fetal-sba", scoring.fetuses_folder() / "cohort.tsv", spina_bifida, 2),
    ]
    rows = []
    for name, table, scans, label in cases:
        release = atlas.build(table, folder / name, workers=1) / "release"
        true, found, overlaps = [], [], []
        for scan in scans:
            atlas.register(
                release, scan["T2w"], folder / "new", age=scan.get("age"), mask=scan.get("mask"), refine=False
            )
            truth, carried = (
                np.rint(scoring.read_array(p)) for p in (scan["dseg"], folder / "new/dseg.nii.gz")
            )
            true.append((truth == label).sum())
            found.append((carried == label).sum())
            overlaps.append(scoring.dice(carried, truth))
        rows.append([name, np.polyfit(true, found, 1)[0], np.mean(np.divide(found, true)), np.mean(overlaps)])
    scoring.print_table(["Scans", "Slope", "Found / true volume", "Dice"], rows)


def settings(folder: Path) -> None:
    """One template of the three older fetuses, by the native Dice of their structures."""
    table, scans = (
        scoring.fetuses_folder() / "cohort.tsv",
        scoring.read_rows(scoring.fetuses_folder() / "older.tsv"),
    )
    common = {"age_column": "none", "select.id": [scan["id"] for scan in scans]}
    published = {"resolution": 0.8, "registration.resolution": [1.6, 0.8]}
    trials = {
        "Defaults": ("fetal", {}),
        "neonatal": ("neonatal", {}),
        "Guided by the cortex": (
            "fetal",
            {"registration.channels": {"T2w": 1, "dseg": 0.5}, "registration.guides": {"dseg": [5]}},
        ),
        "dhcp-2018 at 0.8 mm": ("dhcp-2018", published),
        "The same with lncc": ("dhcp-2018", published | {"registration.similarity": "lncc"}),
    }

    def score(n: int, name: str) -> list[object]:
        preset, keys = trials[name]
        recipe = atlas.init(table, preset=preset, out=folder / f"{n}.toml", settings=common | keys)
        out = atlas.export(atlas.build(recipe, folder / str(n), workers=1), folder / f"{n}-fields", workers=1)
        fields = [out / f"{scan['id']}_to-atlas.nii.gz" for scan in scans]
        labels = [scoring.resample_labels(scan["dseg"], f) for scan, f in zip(scans, fields, strict=True)]
        jacobians, others = list(map(scoring.jacobian, fields)), [x * ~np.isin(x, CORTEX) for x in labels]
        return [name, scoring.native_dice(labels, jacobians), scoring.native_dice(others, jacobians)]

    scoring.print_table(
        ["Settings", "Dice", "Without the cortex"], (score(*each) for each in enumerate(trials))
    )


def poses(_: Path) -> None:
    """All pairs of 11 phantoms of 22 weeks. A pose is wrong if it is 30° from the truth."""
    rough = Rotation.from_rotvec(np.random.default_rng(7).normal(0, 8, (11, 3)), degrees=True)
    rows = []
    for name, turns in ("Any", Rotation.random(11, random_state=7)), ("Roughly right", rough):
        brains = [
            Brain(22, 1.0, 100 + n, affine.from_parts(turn)) for n, turn in enumerate(turns.as_matrix())
        ]
        scans = [render(b, grid_around(b, 1.3), noise=0.02, bias=0.05, seed=b.seed) for b in brains]
        images = [Image.of(normalise(scan.images["T2w"], scan.mask > 0).data, scan.grid) for scan in scans]
        left = [
            a.pose @ np.linalg.inv(b.pose) @ align_images(x, y)
            for (a, x), (b, y) in permutations(zip(brains, images, strict=True), 2)
        ]
        angles = Rotation.from_matrix([affine.nearest_rotation(m[:3, :3]) for m in left]).magnitude()
        rows.append([name, len(angles), int((np.degrees(angles) > 30).sum())])
    scoring.print_table(["Headers", "Pairs", "Wrong"], rows)


if __name__ == "__main__":
    scoring.run_parts(__doc__, ventricles, settings, poses)
