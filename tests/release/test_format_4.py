"""`format-4.zip` is from six synthetic phantom scans, of which one was left out. Their FA is 0.3 in white
matter. Never write it again: every later version must open it."""

import shutil
from pathlib import Path

import pytest

import atlas
from atlas.analysis.source import SUPPORT
from atlas.phantom.cohort import write_cohort
from atlas.release.reader import Release
from benchmarks.scoring import dice
from tests.release.reading import voxels

ARCHIVE = Path(__file__).with_name("format-4.zip")


def test_it_verifies_and_has_its_support(tmp_path):
    assert atlas.verify(ARCHIVE) == []
    shutil.unpack_archive(ARCHIVE, tmp_path)
    release, new = tmp_path / "tpl-phantom_4.0", write_cohort(tmp_path, [34], voxel_size=3, seed=5)
    model = Release.open(release).model
    assert (model.scans, model.left_out) == (5, 1)
    norms = atlas.load(release).norms([34], channel="FA").set_index("name")
    assert norms.loc["white matter", "p50"] == pytest.approx(0.3, rel=0.05)
    sampled = atlas.sample(release, tmp_path / "sample", age=34)
    assert voxels(sampled / f"{SUPPORT}.nii.gz")[voxels(sampled / "mask.nii.gz") > 0].mean() > 0.99
    image, mask, truth = (new.path("phantom001", column) for column in ("T2w", "mask", "dseg"))
    assert not atlas.register(release, image, tmp_path / "new", age=34, mask=mask)["poor_fit"]
    assert dice(voxels(tmp_path / "new/dseg.nii.gz"), voxels(truth)) > 0.7
