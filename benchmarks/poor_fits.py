"""How far one bad member moves an atlas, compared with a build that excludes it.

    python -m benchmarks.poor_fits FOLDER [fetal] [adults]

It needs ATLAS_DATA. The fetal atlas is built at 1.6 mm, to save time.
"""

from pathlib import Path

import nibabel as nib
import numpy as np

import atlas
from atlas.analysis.source import MASK_PROBABILITY
from atlas.io.text.table import read_table, write_table
from atlas.release.reader import Release
from benchmarks import scoring
from benchmarks.flaws import Case, wrong_voxel_size


def scrambled_voxels(case: Case) -> Case:
    image = case.image.copy()
    image[case.mask] = np.random.default_rng(0).permutation(image[case.mask])
    return case.showing(image)


def scrambled_blocks(case: Case) -> Case:
    """The cubes that lie wholly within the brain, a fifth of its radius wide, change places."""
    side, image = round(0.2 * case.radius), case.image.copy()
    corners = np.argwhere(np.ones(np.array(image.shape) // side)) * side
    boxes = [box for first in corners if case.mask[box := tuple(map(slice, first, first + side))].all()]
    for box, other in zip(boxes, np.random.default_rng(0).permutation(len(boxes)), strict=True):
        image[box] = case.image[boxes[other]]
    return case.showing(image)


def scrambled_slices(case: Case) -> Case:
    order, held = np.arange(case.mask.shape[2]), case.mask.any((0, 1))
    order[held] = np.random.default_rng(0).permutation(order[held])
    return case.showing(case.image[:, :, order], case.mask[:, :, order])


FLAWS = {
    "Voxels twice as wide": lambda case: wrong_voxel_size(case, 2),
    "Voxels 1.4 times as wide": lambda case: wrong_voxel_size(case, 1.4),
    "Scrambled voxels": scrambled_voxels,
    "Scrambled blocks": scrambled_blocks,
    "Scrambled slices": scrambled_slices,
}


def fetal(folder: Path) -> None:
    """The youngest, a middle and the oldest week in turn."""
    _trials(folder, "fetal-sba/cohort.tsv", [0, 8, 14, 0, 14], {"resolution": 1.6})


def adults(folder: Path) -> None:
    _trials(folder, "ixi/small.tsv", [3] * len(FLAWS), {"age_column": "none"})


def _trials(folder: Path, table: str, victims: list[int], settings: dict) -> None:
    def row(name: str, victim: int) -> list[object]:
        scans = scoring.read_rows(table)
        case, channel = FLAWS[name](Case.read(scans[victim])), "T2w" if "T2w" in scans[0] else "T1w"
        for column, values in (channel, case.image), ("mask", case.mask), ("dseg", case.labels):
            scans[victim][column] = folder.absolute() / f"flawed_{column}.nii"
            nib.save(case.nifti(values), scans[victim][column])
        columns = ["id", "age", channel, "mask", "dseg"]
        write_table(folder / "flawed.tsv", columns, [[scan.get(c, "") for c in columns] for scan in scans])
        theirs, ours = (
            _figures(
                atlas.build(folder / "flawed.tsv", folder / "built", settings=settings | more, workers=1)
            )
            for more in ({"exclude": [case.id]}, {})
        )
        listed = [each.cells for each in read_table(folder / "built/scans.tsv").rows]
        changes = [max(abs(ours[age][n] / theirs[age][n] - 1) for age in theirs) for n in range(3)]
        return [name, case.id, [each["id"] for each in listed if each["left_out"] == "True"], *changes]

    header = ["Flaw", "Scan", "Left out", "Template's volume", "Norm's mean", "Norm's spread"]
    scoring.print_table(header, (row(*each) for each in zip(FLAWS, victims, strict=True)))


def _figures(built: Path) -> dict[float, tuple[float, float, float]]:
    """Of the whole brain, by age."""
    release = Release.open(built)
    voxel = release.model.grid.voxel_volume
    return {
        knot.age: (float(release.image(k, MASK_PROBABILITY).data.sum()) * voxel, norm.mean, norm.deviation)
        for k, knot in enumerate(release.model.knots)
        if (norm := knot.brain_volume)
    }


if __name__ == "__main__":
    scoring.run_parts(__doc__, fetal, adults)
