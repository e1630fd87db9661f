"""Atlases of regions: real crops of the hippocampus, and slabs through the adults' cerebellum.

    python -m benchmarks.regions FOLDER [crops] [slabs]

It needs ATLAS_DATA and ATLAS_CROPS. FOLDER keeps the atlases.
"""

from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to

import atlas
from atlas.analysis.source import SUPPORT
from atlas.io.text.table import read_table, write_table
from atlas.release.reader import Release
from benchmarks import scoring
from benchmarks.twins import release

_CEREBELLUM = (38, 39, 40, 41)
_THICKNESS, _MOST_OFFSET = 24, 5  # slices of 2 mm


def crops(folder: Path, cohort: str = "cohort") -> None:
    """The 40 unseen crops against an atlas of the 160 others."""
    source = scoring.folder_of("CROPS")
    built = atlas.build(source / f"{cohort}.tsv", folder / f"crops-{cohort}", workers=1)
    results = atlas.register(built, source / "unseen.tsv", folder / "new-crops", workers=1)
    dice = [
        scoring.dice(
            *map(scoring.read_array, (folder / "new-crops" / row["id"] / "dseg.nii.gz", row["dseg"]))
        )
        for row in scoring.read_rows(source / "unseen.tsv")
    ]
    scoring.print_table(_COLUMNS, [[*_facts(built, results), np.mean(dice), min(dice)]])


def slabs(folder: Path) -> None:
    """Slabs of the 12 unseen adults against an atlas of slabs, and the same voxels of the whole scans."""
    members, unseen = (_cut(name, folder / "slab-scans") for name in ("small", "unseen"))
    built = atlas.build(members, folder / "slabs", workers=1)
    results = atlas.register(built, unseen, folder / "new-slabs", workers=1)
    ours, theirs = [], []
    for slab, whole in zip(scoring.read_rows(unseen), scoring.read_rows("ixi/unseen.tsv"), strict=True):
        if not (path := folder / "new-adults" / slab["id"] / "dseg.nii.gz").exists():
            atlas.register(release(folder, "adults"), whole["T1w"], path.parent)
        truth, found = nib.load(slab["dseg"]), nib.load(folder / "new-slabs" / slab["id"] / "dseg.nii.gz")
        ours.append(_dice(found, truth))
        theirs.append(_dice(resample_from_to(nib.load(path), truth, order=0), truth))
    row = [*_facts(built, results), np.mean(ours), min(ours), np.mean(theirs)]
    scoring.print_table([*_COLUMNS, "Dice of whole scans"], [row])


_COLUMNS = ["Anatomy", "Members flagged", "New scans flagged", "On one scan", "Dice", "Least"]


def _facts(built: Path, results: list[dict]) -> list[object]:
    opened, members = Release.open(built), [row.cells for row in read_table(built / "scans.tsv").rows]
    shown = opened.image(0, opened.model.channels[0]).numpy() != 0
    alone = opened.image(0, SUPPORT).numpy()[shown] < 1.5 / opened.model.scans
    flagged = sum(any(row[key] not in ("", "n/a") for key in ("doubts", "repairs")) for row in members)
    return [
        opened.model.anatomy,
        flagged,
        sum(bool(r["doubts"] or r["repairs"]) for r in results),
        alone.mean(),
    ]


def _dice(found: nib.Nifti1Image, truth: nib.Nifti1Image) -> float:
    """Over the labels of which the slab shows at least 1 mL."""
    a, b = np.asarray(found.dataobj), np.asarray(truth.dataobj)
    labels, counts = np.unique(b[b > 0], return_counts=True)
    shown = labels[counts * np.prod(truth.header.get_zooms()) >= 1000]
    return scoring.dice(a * np.isin(a, shown), b * np.isin(b, shown))


def _cut(name: str, folder: Path) -> Path:
    """Write a table of slabs, each at another height about the cerebellum's centre."""
    folder.mkdir(exist_ok=True)
    rows, random = [], np.random.default_rng(len(name))
    for row in scoring.read_rows(f"ixi/{name}.tsv"):
        images = {column: nib.as_closest_canonical(nib.load(row[column])) for column in ("T1w", "dseg")}
        middle = np.argwhere(np.isin(np.asarray(images["dseg"].dataobj), _CEREBELLUM))[:, 2].mean()
        first = max(0, round(middle) - _THICKNESS // 2 + random.integers(-_MOST_OFFSET, _MOST_OFFSET + 1))
        for column, image in images.items():
            nib.save(image.slicer[:, :, first : first + _THICKNESS], folder / f"{row['id']}_{column}.nii.gz")
        rows.append([row["id"], *(f"{row['id']}_{column}.nii.gz" for column in images)])
    write_table(folder / f"{name}.tsv", ["id", "T1w", "dseg"], rows)
    return folder / f"{name}.tsv"


if __name__ == "__main__":
    scoring.run_parts(__doc__, crops, slabs)
