"""`format-3.zip` is from twelve synthetic phantom scans. Never write it again: every later version must open
it."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np

import atlas
from atlas.phantom.cohort import write_cohort
from benchmarks.scoring import dice
from tests.release.reading import voxels

ARCHIVE = Path(__file__).with_name("format-3.zip")


def test_it_verifies_and_judges_by_its_cohorts_figures(tmp_path):
    assert atlas.verify(ARCHIVE) == []
    shutil.unpack_archive(ARCHIVE, tmp_path)
    release, new = tmp_path / "tpl-phantom_3.0", write_cohort(tmp_path, [34], voxel_size=3, seed=5)
    image, mask, truth = (new.path("phantom001", column) for column in ("T2w", "mask", "dseg"))
    result = atlas.register(release, image, tmp_path, age=34, mask=mask)
    assert result["doubts"] == []
    assert abs(result["brain_volume_z"]) < 2
    assert dice(voxels(tmp_path / "dseg.nii.gz"), voxels(truth)) > 0.7

    for path in (image, mask):  # 1.5 times as large, where the default limit is 1.8
        stored = nib.load(path)
        nib.save(nib.Nifti1Image(voxels(path), np.diag([1.15, 1.15, 1.15, 1]) @ stored.affine), path)
    (doubt,) = atlas.register(release, image, tmp_path, age=34, mask=mask)["doubts"]
    assert "times the usual volume" in doubt
