"""How often a wrong result has no doubt, and how often a clean scan has one.

    python -m benchmarks.verdict FOLDER [clean] [flaws] [kept_out] [stacks]

It needs ATLAS_DATA, ATLAS_FETUSES and ATLAS_WEEKS. FOLDER keeps the atlases. A result is wrong if it loses
over 0.05 of Dice against the clean scan's, or over 5% of brain volume without being marked as partial.
"""

import sys
from pathlib import Path

import atlas
from atlas.io.text.table import read_table
from benchmarks import flaws as kinds
from benchmarks import scoring
from benchmarks.twins import cases, measure, release

CLEAN = (  # an atlas, scans that it has not seen, and which of them
    ("adults", "adults", slice(None)),
    ("wild", "transgenic", slice(None)),
    ("fetal-sba", "fetuses", slice(None)),
    ("weeks", "fetuses", slice(None)),
    ("weeks", "fetal-sba", slice(2, None, 2)),
    ("fetal-sba", "weeks", slice(0, 12, 2)),
)
FLAWED = (("adults", "adults", 9), ("fetal-sba", "fetuses", 3))  # an atlas, and the scan that gets each flaw


def clean(folder: Path) -> None:
    def row(name: str, scans: str, chosen: slice) -> list[object]:
        found = [measure(release(folder, name), case, folder / "new") for case in cases(scans)[chosen]]
        for each in found:
            print(name, each.case.id, each.result["repairs"], each.result["doubts"], file=sys.stderr)
        counts = (sum(bool(each.result[key]) for each in found) for key in ("repairs", "doubts"))
        return [name, scans, len(found), *counts, sum(each.withheld for each in found)]

    header = ["Atlas", "Scans", "Number", "Repaired", "Doubted", "Scores withheld"]
    scoring.print_table(header, (row(*each) for each in CLEAN))


def flaws(folder: Path) -> None:
    _rates(folder, kinds.KINDS)


def kept_out(folder: Path) -> None:
    _rates(folder, kinds.KEPT_OUT)


def stacks(folder: Path) -> None:
    """Three raw stacks of one fetus, against the normal weeks."""
    rows, source = [], scoring.data_folder() / "stacks"
    for image in sorted(source.glob("sub-01/anat/*T2w.nii.gz")):
        mask = next(source.glob(f"derivatives/*/*/anat/{image.name.partition('.')[0]}*mask.nii.gz"))
        result = atlas.register(release(folder, "weeks"), image, folder / "new", mask=mask)
        volume = read_table(folder / "new/volumes.tsv").rows[0].cells["volume_ml"]
        rows.append([image.name, volume, result["repairs"], result["doubts"]])
    scoring.print_table(["Stack", "mL", "Repairs", "Doubts"], rows)


def _rates(folder: Path, strengths: dict) -> None:
    rows, out = [], folder / "new"
    for name, scans, number in FLAWED:
        root, case = release(folder, name), cases(scans)[number]
        twin = measure(root, case, out)
        for kind, values in strengths.items():
            wrong = []
            for value in () if kind is kinds.wrong_age and name == "adults" else values:
                found = measure(root, kind(case, value), out)
                change, doubts = found.against(twin), found.result["doubts"]
                print(name, kind.__name__, value, change, [text[:30] for text in doubts], file=sys.stderr)
                wrong += [bool(doubts)] * change.is_wrong
            rows.append([name, kind.__name__, len(wrong), wrong.count(False)])
    total = ["All", "", *(sum(row[column] for row in rows) for column in (2, 3))]
    scoring.print_table(["Atlas", "Flaw", "Wrong", "Without a doubt"], [*rows, total])


if __name__ == "__main__":
    scoring.run_parts(__doc__, clean, flaws, kept_out, stacks)
