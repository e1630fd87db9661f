"""Each `work-N.zip` holds synthetic scans, and a work folder of format N that was built from them. Never
write one again: every later version must open it. A new format gets an archive of its own."""

import shutil
from pathlib import Path

import pytest

import atlas
from benchmarks.scoring import group_dice, read_rows, resample_labels


@pytest.fixture(params=[1, 2, 3, 4])
def folder(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"work-{request.param}.zip"), tmp_path)
    record = tmp_path / "work/build.json"
    record.write_text(record.read_text().replace("/FOLDER", tmp_path.as_posix()))
    return tmp_path


def test_it_is_evaluated(folder):
    figures = atlas.evaluate(folder, workers=1)
    assert [entry["age"] for entry in figures["ages"]] == [33, 36]
    assert figures["summary"]["maps"]["folded_fraction"] == 0


def test_its_transforms_align_the_scans(folder):
    fields = atlas.export(folder, folder / "fields", age=36)
    scans = read_rows(folder / "cohort/cohort.tsv")
    labels = [resample_labels(scan["dseg"], fields / f"{scan['id']}_to-atlas.nii.gz") for scan in scans]
    assert group_dice([each > 0 for each in labels]) > 0.9


def test_a_build_goes_on_in_it(folder):
    atlas.build(folder / "cohort/cohort.tsv", folder, settings={"ages": [33, 36], "rounds": 2}, workers=1)
    assert atlas.verify(folder / "release") == []
    assert len(atlas.evaluate(folder, workers=1)["rounds"]) == 2
