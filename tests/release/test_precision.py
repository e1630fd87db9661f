"""A release rounds its numbers. It must stay within the errors that docs/reference/release.md states."""

import numpy as np
from scipy import ndimage

import atlas
from atlas.analysis.blend import Blend
from atlas.analysis.built import BuiltAtlas
from atlas.io.transforms.itk import read_field
from atlas.pipeline.work.finished import Finished
from atlas.release.reader import Release
from tests.release.reading import knot_file, voxels


def errors(path, exact, start, end):
    """In voxels."""
    truth = exact.growth.transform(end, start).dense(exact.grid).vectors.numpy()
    return np.abs(read_field(path)[0] - truth).max(-1) / exact.grid.voxel_size


def test_stored_fields_and_statistics(built):
    exact = Finished.open(built)
    template, gaps = (
        exact.template(1),
        errors(knot_file(built, 32, "from-cohort30_to-cohort32_mode-image_xfm"), exact, 30, 32),
    )
    assert (
        gaps[ndimage.binary_dilation(template.mask > 0, iterations=3)].max() < 1 / 127 and gaps.max() <= 1 / 8
    )
    np.testing.assert_array_equal(voxels(knot_file(built, 32, "T2w")), template.channels["T2w"])
    np.testing.assert_allclose(
        voxels(knot_file(built, 32, "desc-T2w_std")), template.deviations["T2w"], 0.004, 1e-30
    )
    stored = voxels(knot_file(built, 32, "desc-logJacobian_std"))
    np.testing.assert_allclose(stored, template.log_jacobian_deviation * (template.mask > 0), atol=0.0005)


def test_sampled_images_and_growth(built, tmp_path):
    exact, out = Finished.open(built), atlas.sample(built, tmp_path, age=30.7, to_age=36)
    assert errors(out / "growth.nii.gz", exact, 30.7, 36).max() < 0.02
    templates = {knot: exact.template(knot) for knot in (0, 1)}
    unrounded = BuiltAtlas(Release.open(built).model, templates, exact.growth, exact.effects)
    truth = Blend.at(unrounded, 30.7).image("T2w", "cubic").numpy()
    np.testing.assert_allclose(voxels(out / "T2w.nii.gz"), truth, atol=0.005 * np.ptp(truth))
