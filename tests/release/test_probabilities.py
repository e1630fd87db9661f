import gzip
import zlib

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from atlas.geometry.grid import Grid
from atlas.groupwise.template import Patch
from atlas.phantom.cohort import random_pose
from atlas.release.probabilities import read_probability, write_probability

GRID = Grid((37, 41, 29), random_pose(np.random.default_rng(0), 4) @ np.diag([-0.8, 1.1, 1.7, 1]))


@pytest.mark.parametrize(
    ("start", "shape"), [((5, 7, 9), (4, 6, 3)), ((0, 0, 0), GRID.shape), ((36, 40, 28), (1, 1, 1))]
)
def test_other_readers_see_the_dense_map(tmp_path, start, shape):
    patch, path = Patch(start, np.random.default_rng(1).uniform(0.1, 1, shape)), tmp_path / "p.nii.gz"
    write_probability(path, patch, GRID)
    dense = patch.dense(GRID.shape)
    np.testing.assert_allclose(nib.load(path).get_fdata(), dense, atol=2e-5)
    np.testing.assert_allclose(nib.load(path).affine, GRID.affine, atol=1e-5)
    np.testing.assert_allclose(sitk.GetArrayFromImage(sitk.ReadImage(path)).T, dense, atol=2e-5)
    assert zlib.decompress(path.read_bytes(), wbits=31) == gzip.decompress(path.read_bytes())  # one member
    back = read_probability(path, GRID.shape)
    assert back.start == start
    np.testing.assert_allclose(back.values, patch.values, atol=2e-5)


def test_certainty_and_absence_are_exact(tmp_path):
    write_probability(tmp_path / "one.nii.gz", Patch((1, 2, 3), np.full((2, 2, 2), 1.001)), GRID)
    write_probability(tmp_path / "none.nii.gz", None, GRID)
    assert set(np.unique(nib.load(tmp_path / "one.nii.gz").get_fdata())) == {0, 1}
    assert not nib.load(tmp_path / "none.nii.gz").get_fdata().any()
    assert read_probability(tmp_path / "none.nii.gz", GRID.shape) is None
