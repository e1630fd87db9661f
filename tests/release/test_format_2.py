"""`format-2.zip` is from twelve synthetic phantom scans, of which the group `large` is a tenth longer in
every direction. Never write it again: every later version must open it."""

import shutil
from pathlib import Path

import pytest

import atlas
from atlas.phantom.cohort import write_cohort
from benchmarks.scoring import dice
from tests.release.reading import voxels

ARCHIVE = Path(__file__).with_name("format-2.zip")


def test_it_verifies_and_is_sampled_and_scored_by_its_covariate(tmp_path):
    assert atlas.verify(ARCHIVE) == []
    shutil.unpack_archive(ARCHIVE, tmp_path)
    release, new = tmp_path / "tpl-phantom_2.0", write_cohort(tmp_path, [34], voxel_size=3, seed=5)
    image, mask, truth = (new.path("phantom001", column) for column in ("T2w", "mask", "dseg"))
    sizes, scores = [], []
    for where in ({"group": "usual"}, {"group": "large"}):
        sizes.append(
            voxels(atlas.sample(release, tmp_path / "at", age=34, where=where) / "mask.nii.gz").sum()
        )
        scores.append(
            atlas.register(release, image, tmp_path, age=34, mask=mask, where=where)["brain_volume_z"]
        )
    assert sizes[1] / sizes[0] == pytest.approx(1.1**3, rel=0.08)
    assert scores[1] < -2 < scores[0] < 2
    assert dice(voxels(tmp_path / "dseg.nii.gz"), voxels(truth)) > 0.7
