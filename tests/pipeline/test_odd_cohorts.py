"""Cohorts that pass the checks with a warning or a note must also build."""

import nibabel as nib
import numpy as np
import pytest

import atlas
from tests.io.samples import write_cohort, write_rows

pytestmark = pytest.mark.slow


def templates(table, out, channel="T2w", **settings):
    atlas.build(table, out, settings={"rounds": 1, **settings}, workers=1)
    images = [nib.load(path).get_fdata() for path in sorted(out.glob(f"release/tpl-*/**/*_{channel}.nii.gz"))]
    assert all(np.isfinite(image).all() and image.max() > 0 for image in images)
    return images


def test_ids_stay_text(tmp_path):
    ids = ["../x", "<b>x</b>", "=1+1", "A", "a", "007", "7", "Zoë s.1"]
    out = tmp_path / "deep/out"
    templates(write_cohort(tmp_path / "in", dict.fromkeys(ids, 30)), out)
    atlas.export(out, out=out / "fields", workers=1)
    assert len(list((out / "fields").glob("*_to-atlas.nii.gz"))) == len(ids)
    assert [path.name for path in out.parent.iterdir()] == ["out"] and not list(out.glob("x*"))
    report = (out / "report.html").read_text()
    assert "<b>x</b>" not in report and r"\u003cb\u003ex" in report
    cells = [cell for path in out.rglob("*.tsv") for line in path.open() for cell in line.split("\t")]
    assert cells and not [cell for cell in cells if cell.startswith("=")]


@pytest.mark.parametrize(
    ("ages", "settings", "count"),
    [([30], {}, 1), ([22, 23, 33, 34], {"ages": [22, 28, 34]}, 3), ([30, 31], {"ages": [30, 32, 40]}, 2)],
    ids=["one scan", "a gap", "beyond the cohort"],
)
def test_thin_support(tmp_path, ages, settings, count):
    assert (
        len(templates(write_cohort(tmp_path, dict(enumerate(ages))), tmp_path / "out", **settings)) == count
    )


def test_files_that_some_scans_lack(tmp_path):
    table = write_cohort(tmp_path, mask=True, dseg=True, T1w=["0_T2w.nii.gz", "", "", "3_T2w.nii.gz"])
    rows = [line.split("\t") for line in table.read_text().splitlines()]
    rows[1][3] = rows[2][4] = rows[3][3] = rows[3][4] = "n/a"
    assert len(templates(write_rows(table, rows), tmp_path / "out", "T1w")) == 4
    for path in (tmp_path / "out").glob("release/tpl-*/*/*_dseg.nii.gz"):
        assert np.unique(nib.load(path).dataobj).tolist() == [0, 2, 1040]
