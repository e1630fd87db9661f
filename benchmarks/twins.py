"""A flawed scan against its clean twin, both through `atlas register`."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to

import atlas
from atlas.analysis.norms.z_scores import DOUBTFUL, POOR_FIT
from atlas.io.text.table import read_table
from benchmarks import scoring
from benchmarks.flaws import Case

SCANS = {
    "adults": lambda: "ixi/unseen.tsv",
    "fetuses": lambda: scoring.folder_of("FETUSES") / "cohort.tsv",
    "fetal-sba": lambda: "fetal-sba/cohort.tsv",
    "weeks": lambda: scoring.folder_of("WEEKS") / "cohort.tsv",
    "transgenic": lambda: "mice/transgenic.tsv",
}
ATLASES = SCANS | {"adults": lambda: "ixi/small.tsv", "wild": lambda: "mice/wild.tsv"}


def cases(name: str) -> list[Case]:
    return list(map(Case.read, scoring.read_rows(SCANS[name]())))


def release(folder: Path, name: str) -> Path:
    """One of `ATLASES`, which is built if `folder` does not have it yet. The adults make one template."""
    if not (root := folder / name / "release").exists():
        settings = {"age_column": "none"} if name == "adults" else {}
        atlas.build(scoring.data_folder() / ATLASES[name](), root.parent, settings=settings)
    return root


@dataclass(frozen=True)
class Change:
    dice: float  # where the flawed scan shows brain
    volume: float  # of the brain, as a share of the clean twin's
    partial: bool
    repairs: list[str]

    @property
    def is_wrong(self) -> bool:
        return self.dice < -0.05 or (abs(self.volume) > 0.05 and not self.partial)


@dataclass(frozen=True, eq=False)
class Measured:
    case: Case
    result: dict
    labels: np.ndarray | None
    volume: float
    withheld: int  # scores that a doubt has cost

    def dice(self, within: np.ndarray | bool = True) -> float:
        return scoring.dice(self.labels * within, self.case.labels * within)

    def against(self, clean: "Measured") -> Change:
        shown = self.case.mask & (self.case.image >= 0)
        facts = self.result["brain_volume_partial"], self.result["repairs"]
        return Change(self.dice(shown) - clean.dice(shown), self.volume / clean.volume - 1, *facts)


def measure(root: Path, case: Case, out: Path, **preprocess: str) -> Measured:
    (out / "dseg.nii.gz").unlink(missing_ok=True)
    result = atlas.register(
        root,
        case.nifti(case.image),
        out,
        age=None if root.parent.name == "adults" else case.age,
        mask=case.nifti(case.mask) if case.masked else None,
        settings={f"preprocess.{key}": value for key, value in preprocess.items()},
    )
    labels = None
    if (path := out / "dseg.nii.gz").exists():  # on a grid of its own if the header is sheared
        labels = np.asarray(resample_from_to(nib.load(path), case.nifti(case.mask), order=0).dataobj)
    rows = [row.cells for row in read_table(out / "volumes.tsv").rows]
    withheld = sum(row["note"] in (DOUBTFUL, POOR_FIT) for row in rows)
    return Measured(case, result, labels, float(rows[0]["volume_ml"]), withheld)
