"""How well flaws are repaired in real scans, each against its clean twin.

    python -m benchmarks.untidy FOLDER [heads] [masks] [build] [rescans] [n4]

It needs ATLAS_DATA, ATLAS_FETUSES, ATLAS_HEADS and ATLAS_RESCANS. FOLDER keeps the atlases.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

import atlas
from atlas.io.text.table import write_table
from atlas.pipeline.work.finished import Finished
from benchmarks import flaws, scoring
from benchmarks.flaws import Case
from benchmarks.twins import cases, measure, release

OUTER_FLUID = 4


def heads(folder: Path) -> None:
    """Real heads as new scans, against their stripped twins."""
    root, rows = release(folder, "adults"), []
    whole = scoring.read_rows(scoring.folder_of("HEADS") / "unseen.tsv")
    for brain, head in zip(scoring.read_rows("ixi/unseen.tsv"), whole, strict=True):
        figures = []
        for row in brain, head:
            result = atlas.register(root, row["T1w"], folder / "new")
            found, truth = (scoring.read_array(path) for path in (folder / "new/dseg.nii.gz", brain["dseg"]))
            figures.append((scoring.dice(found, truth), scoring.read_array(folder / "new/mask.nii.gz").sum()))
        (dice, size), (own, own_size) = figures
        rows.append(
            [head["id"], dice, own - dice, own_size / size - 1, result["repairs"], len(result["doubts"])]
        )
    scoring.print_table(["Head", "Twin's Dice", "Change", "Volume", "Repairs", "Doubts"], rows)


def tight_mask(case: Case) -> Case:
    return case.showing(
        case.image, ndimage.binary_fill_holes((case.labels > 0) & (case.labels != OUTER_FLUID))
    )


def filler_slices(case: Case) -> Case:
    filler = np.abs(case.places[..., 2]) < 0.04
    return replace(case.showing(case.image), image=np.where(filler | ~case.mask, -1, case.image))


def other_site(case: Case) -> Case:
    return case.showing(ndimage.gaussian_filter(case.image.clip(0) ** 0.55, 0.8))


MASKS = {
    "Loose": lambda case: flaws.loose_mask(case, 0.12),
    "Tight": tight_mask,
    "A fifth lost": lambda case: flaws.lost_part(case, 0.2),
    "One hemisphere": lambda case: flaws.lost_part(case, 0.5),
    "Filler slices": filler_slices,
    "Flat and soft": other_site,
    "Ghost": lambda case: flaws.ghost(case, 0.3),
}


def masks(folder: Path) -> None:
    """The three older fetuses, against the atlas of `fetal-sba`."""
    root, rows = release(folder, "fetal-sba"), []
    twins = [(case, measure(root, case, folder / "new")) for case in cases("fetuses")[2:]]
    for name, flaw in MASKS.items():
        changes = [measure(root, flaw(case), folder / "new").against(clean) for case, clean in twins]
        dice, volumes = (" ".join(f"{getattr(c, key):+.3f}" for c in changes) for key in ("dice", "volume"))
        rows.append([name, dice, volumes, sum(c.partial for c in changes), [c.repairs for c in changes]])
    scoring.print_table(["Flaw", "Dice", "Volume", "Partial", "Repairs"], rows)


def build(folder: Path) -> None:
    """One template of 12 adults, of whom every third is a real head."""
    brains, rows = scoring.read_rows("ixi/small.tsv"), []
    whole = scoring.read_rows(scoring.folder_of("HEADS") / "small.tsv")
    mixed = [(brains if n % 3 else whole)[n] for n in range(len(brains))]
    write_table(folder / "third.tsv", ["id", "T1w", "dseg"], [[s["id"], s["T1w"], s["dseg"]] for s in mixed])
    for built in release(folder, "adults").parent, atlas.build(folder / "third.tsv", folder / "third"):
        out = atlas.export(built, folder / "fields", workers=1)
        fields = [out / f"{scan['id']}_to-atlas.nii.gz" for scan in brains]
        labels = [scoring.resample_labels(s["dseg"], path) for s, path in zip(brains, fields, strict=True)]
        finished = Finished.open(built)
        volume = float(finished.template(0).mask.sum()) * finished.grid.voxel_volume / 1000
        rows.append([built.name, scoring.native_dice(labels, list(map(scoring.jacobian, fields))), volume])
    scoring.print_table(["Cohort", "Native Dice", "Template, mL"], rows)


def rescans(folder: Path) -> None:
    """Heads with thick slices, through `series`."""
    rows = []
    for contrast, subject in ("T2w", "p01"), ("FLAIR", "p03"):
        table, settings = (
            scoring.folder_of("RESCANS") / f"{contrast}.tsv",
            {"age_unit": "years", "resolution": 2},
        )
        out = atlas.time_series(table, folder / "series", settings=settings | {"select.subject": subject})
        record = json.loads((out / "series.json").read_text())
        rows.append(
            [contrast, record["anatomy"], [visit["repairs"] for visit in record["visits"]], record["folded"]]
        )
    scoring.print_table(["Contrast", "Anatomy", "Repairs", "Folded"], rows)


def n4(folder: Path) -> None:
    """Dice with each way of correcting bias: the mean of three scans, as they are and with a bias field."""
    rows = []
    for name, scans in ("adults", cases("adults")[:3]), ("fetal-sba", cases("fetuses")[2:]):
        for ratio in 1, 10:
            dice = [
                [
                    measure(
                        release(folder, name), flaws.bias_field(c, ratio), folder / "new", bias=way
                    ).dice()
                    for c in scans
                ]
                for way in ("off", "auto", "n4")
            ]
            rows.append([name, ratio, *np.mean(dice, 1)])
    scoring.print_table(["Atlas", "Bias", "off", "auto", "n4"], rows)


if __name__ == "__main__":
    scoring.run_parts(__doc__, heads, masks, build, rescans, n4)
