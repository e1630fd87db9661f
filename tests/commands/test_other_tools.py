"""Results as FSL and ITK read them, for scans whose headers differ."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from fsl.data.image import Image
from fsl.transform import fnirt, nonlinear
from typer.testing import CliRunner

from atlas.cli.main import app
from tests.io.samples import save
from tests.release.reading import carried, knot_file, voxels, world

SCAN = "phantom004"


def run(*arguments):
    outcome = CliRunner().invoke(app, list(map(str, arguments)))
    assert outcome.exit_code == 0, (outcome.output, outcome.exception)
    return outcome.stderr


def assert_fsl_agrees_with_itk(prefix, scan, template):
    for way, source, reference in (("to", scan, template), ("from", template, scan)):
        warp = fnirt.readFnirt(f"{prefix}{way}-atlas_fsl.nii.gz", Image(str(source)), Image(str(reference)))
        assert warp.shape == (*nib.load(reference).shape, 3) and warp.relative
        points = world(reference, voxels(reference) > 0.2 * voxels(reference).max())[::20]
        expected = carried(f"{prefix}{way}-atlas.nii.gz", points)
        np.testing.assert_allclose(warp.transform(points, "world", "world"), expected, atol=2e-3)
        warped = nonlinear.applyDeformation(Image(str(source)), warp)
        assert np.corrcoef(warped.ravel(), voxels(reference).ravel())[0, 1] > 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_register_writes_fsl_warps_for_both_signs_of_the_determinant(built, cohort, tmp_path, sign):
    image = nib.load(cohort.path(SCAN, "T2w")).as_reoriented(np.array([[1, sign], [2, 1], [0, 1]]))
    assert np.sign(np.linalg.det(image.affine)) == sign
    nib.save(image, tmp_path / "scan.nii")
    run(
        "register",
        built / "release",
        tmp_path / "scan.nii",
        "--age",
        32,
        "--out",
        tmp_path,
        "--format",
        "fsl",
    )
    assert_fsl_agrees_with_itk(f"{tmp_path}/", tmp_path / "scan.nii", knot_file(built, 32, "T2w"))


def test_export_writes_fsl_warps_and_leaves_no_stale_ones(built, cohort, tmp_path):
    run("export", built, "--age", 32, "--out", tmp_path, "--format", "fsl")
    assert_fsl_agrees_with_itk(f"{tmp_path}/{SCAN}_", cohort.path(SCAN, "T2w"), knot_file(built, 32, "T2w"))
    run("export", built, "--out", tmp_path)
    assert not list(tmp_path.glob("*fsl*"))
    refusal = CliRunner().invoke(app, ["export", str(built), "--out", str(tmp_path), "--format", "spm"])
    assert refusal.exit_code == 2 and "Choose from: itk, fsl" in refusal.stderr


@pytest.mark.parametrize("command", ["register", "pair"])
def test_results_for_a_sheared_header_are_straight_and_itk_applies_them(built, cohort, tmp_path, command):
    image, template, out = nib.load(cohort.path(SCAN, "T2w")), knot_file(built, 32, "T2w"), tmp_path / "out"
    affine = nib.affines.from_matvec(np.array([[1, 0.15, 0], [0, 1, 0], [0, 0, 1]])) @ image.affine
    scan = save(tmp_path / "sheared.nii", np.asarray(image.dataobj), affine)
    if command == "register":
        warnings = run("register", built / "release", scan, "--age", 32, "--out", out, "--format", "fsl")
    else:
        warnings = run("pair", scan, template, "--labels", knot_file(built, 32, "dseg"), "--out", out)
    assert "not at right angles" in warnings
    for path in out.glob("*.nii.gz"):
        header = nib.load(path).header
        np.testing.assert_allclose(header.get_qform(), header.get_sform(), atol=1e-3, err_msg=path.name)
    truth = voxels(cohort.path(SCAN, "dseg"))
    points, own = world(scan, truth > 0), truth[truth > 0]
    field = out / ("from-atlas.nii.gz" if command == "register" else "forward.nii.gz")
    for labels, at in ((out / "dseg.nii.gz", points), (knot_file(built, 32, "dseg"), carried(field, points))):
        labels = sitk.ReadImage(labels)
        found = [labels[labels.TransformPhysicalPointToIndex(point)] for point in (at * [-1, -1, 1]).tolist()]
        assert np.mean(found == own) > 0.8
