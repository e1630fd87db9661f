"""`atlas pair`, judged by SimpleITK and by the phantom's true correspondence."""

import json
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.io.images.volumes import read_grid
from atlas.io.transforms.itk import read_field
from benchmarks import scoring
from tests import flaws
from tests.whole.building import files, scan

FIXED, MOVING = "phantom009", "phantom005"


@pytest.fixture(scope="module", params=["svffd", "demons", "shooting"])
def registered(request, cohort, tmp_path_factory):
    out, labels = tmp_path_factory.mktemp("pair"), cohort.path(MOVING, "dseg")
    images = cohort.path(FIXED, "T2w"), cohort.path(MOVING, "T2w")
    return out, atlas.pair(*images, out, method=request.param, labels=labels)


def itk_transform(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def test_itk_reproduces_the_warped_image_and_labels(registered, cohort):
    out, _ = registered
    warped = scoring.read_array(out / "warped.nii.gz")
    expected = scoring.resample_image(cohort.path(MOVING, "T2w"), out / "forward.nii.gz")
    assert np.percentile(np.abs(warped - expected), 99.9) < 2e-3 * expected.max()
    labels = scoring.resample_labels(cohort.path(MOVING, "dseg"), out / "forward.nii.gz")
    assert (labels == scoring.read_array(out / "dseg.nii.gz")).mean() > 0.999


@pytest.mark.parametrize(("name", "start", "end"), [("forward", FIXED, MOVING), ("inverse", MOVING, FIXED)])
def test_the_fields_follow_the_true_correspondence(registered, cohort, name, start, end):
    out, result = registered
    vectors, grid = read_field(out / f"{name}.nii.gz")
    assert grid.matches(read_grid(cohort.path(start, "T2w")))
    inside = scoring.read_array(cohort.path(start, "mask")) > 0
    points = grid.world(np.argwhere(inside))
    truth = cohort.brains[start].carry(points, cohort.brains[end])
    matrix = np.linalg.matrix_power(result["affine"], 1 if name == "forward" else -1)
    by_affine = np.linalg.norm(nib.affines.apply_affine(matrix, points) - truth, axis=1).mean()
    error = np.linalg.norm(points + vectors[inside] - truth, axis=1).mean()
    assert error < min(0.6 * by_affine, grid.voxel_size)


def test_the_result_file_agrees_with_itk(registered, cohort):
    out, result = registered
    assert json.loads((out / "result.json").read_text()) == result
    assert ("logarithm_error_mm" in result) == (result["method"] == "shooting")
    inside = scoring.read_array(cohort.path(FIXED, "mask")) > 0
    regularity = scoring.regularity(out / "forward.nii.gz", inside)
    assert result["folded_voxels"] == regularity.folded == 0
    assert result["jacobian"]["min"] == pytest.approx(regularity.smallest, abs=0.05)
    forward, inverse = itk_transform(out / "forward.nii.gz"), itk_transform(out / "inverse.nii.gz")
    points = read_grid(cohort.path(FIXED, "T2w")).world(np.argwhere(inside)[::7]) * [-1, -1, 1]
    back = np.array([inverse.TransformPoint(forward.TransformPoint(point)) for point in points])
    error = np.linalg.norm(back - points, axis=1).mean()
    assert result["inverse_error_mm"]["mean"] == pytest.approx(error, rel=0.25)
    assert error < 0.24  # a tenth of a voxel


def slice_pair(folder, turn):
    """Two label pictures of unlike shape, pose and pixel size, as ITK writes 2D files."""
    for name, bulge, angle, spacing in (
        ("fixed", 0.06, 0.3, (1.0, 1.2)),
        ("moving", -0.02, turn, (1.3, 1.1)),
    ):
        y, x = (np.mgrid[:64, :72] - np.array([32, 36])[:, None, None]) * np.array(spacing[::-1])[
            :, None, None
        ]
        radius = np.hypot(x / 28, y / (20 + x / 5)) * (1 + bulge * np.cos(4 * np.arctan2(y, x)))
        labels = (radius < 1).astype("u1") + (radius < 0.7) + (np.hypot(x - 6, y - 4) < 7)
        image = sitk.GetImageFromArray(labels)
        image.SetSpacing(spacing)
        image.SetOrigin((40 * bulge, -30))
        image.SetDirection((np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)))
        sitk.WriteImage(image, folder / f"{name}.nii.gz")
    return folder / "fixed.nii.gz", folder / "moving.nii.gz"


@pytest.mark.parametrize("method", ["svffd", "demons", "shooting"])
def test_itk_applies_the_fields_of_oblique_slices(tmp_path, method):
    fixed, moving = slice_pair(tmp_path, -0.1)
    atlas.pair(fixed, moving, tmp_path, method=method)
    for name, source, target in (("forward", moving, fixed), ("inverse", fixed, moving)):
        carried = scoring.resample_labels(source, tmp_path / f"{name}.nii.gz")
        assert scoring.dice(carried, scoring.read_array(target)) > 0.94  # the affine alone gives 0.925


def test_images_in_memory_with_masks_and_another_storage_order(cohort, tmp_path):
    """Bright clutter outside the masks, and swapped and flipped axes, change nothing."""
    paths = [cohort.path(id, column) for column in ("T2w", "mask") for id in (FIXED, MOVING)]
    atlas.pair(*paths[:2], tmp_path / "plain", fixed_mask=paths[2], moving_mask=paths[3])
    fixed, moving, fixed_mask, moving_mask = map(nib.load, paths)
    values = moving.get_fdata()
    values[3:7, 3:7, 3:7] = np.where(moving_mask.get_fdata() > 0, values, 5 * values.max())[3:7, 3:7, 3:7]
    turned = nib.Nifti1Image(values, moving.affine).as_reoriented([[2, -1], [0, 1], [1, -1]])
    atlas.pair(fixed, turned, tmp_path / "turned", fixed_mask=fixed_mask, moving_mask=moving_mask)
    plain, other = (read_field(tmp_path / name / "forward.nii.gz")[0] for name in ("plain", "turned"))
    assert np.linalg.norm(plain - other, axis=-1)[fixed_mask.get_fdata() > 0].mean() < 0.05
    assert read_field(tmp_path / "turned/inverse.nii.gz")[1].matches(read_grid(turned))


def test_every_problem_is_named_before_anything_is_written(cohort, tmp_path):
    flat, _ = slice_pair(tmp_path, 0)
    arguments = [cohort.path(FIXED, "T2w"), flat, "--method", "demon", "--similarity", "rc"]
    arguments += ["--labels", tmp_path / "absent.nii", "--out", tmp_path / "out"]
    result = CliRunner().invoke(app, ["pair", *map(str, arguments)])
    assert result.exit_code == 2
    for cause in ("Did you mean `demons`", "no similarity `rc`", "absent.nii does not exist", "is 2D"):
        assert cause in result.stderr
    assert not (tmp_path / "out").exists()


def test_an_input_is_never_replaced(tmp_path):
    fixed, moving = slice_pair(tmp_path, 0)
    with pytest.raises(atlas.InputError, match="would be replaced"):
        atlas.pair(fixed, moving.rename(tmp_path / "warped.nii.gz"), tmp_path)


def test_an_empty_image_is_refused(cohort, tmp_path):
    nib.save(nib.Nifti1Image(np.zeros((9, 9, 9), "f4"), np.eye(4)), empty := tmp_path / "empty.nii")
    with pytest.raises(atlas.InputError, match=r"moving image.*nothing stands out"):
        atlas.pair(cohort.path(FIXED, "T2w"), empty, tmp_path)


@pytest.mark.parametrize("turn", [0, 1.5, 3, -2])
def test_a_slice_is_never_mirrored(tmp_path, turn):
    assert atlas.pair(*slice_pair(tmp_path, turn), tmp_path)["folded_voxels"] == 0


@pytest.mark.slow
def test_the_command_runs_without_dask(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "atlas", "pair", *slice_pair(tmp_path, 0)]
    done = subprocess.run([*command, "--out", tmp_path], capture_output=True, text=True, check=True)
    assert "0 folded voxels" in done.stdout
    assert not {"dask", "distributed"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["demons", "shooting"])
def test_the_method_builds_an_atlas(cohort, tmp_path, method):
    def summary(name, settings):
        out = atlas.build(cohort.table, tmp_path / name, settings={"ages": [31, 35]} | settings, workers=1)
        return atlas.evaluate(out, workers=1)["summary"]

    deformable = summary(method, {"registration.method": method, "rounds": 3})
    affine = summary("affine", {"method": "affine"})
    assert deformable["labels"]["dseg"]["group_dice"] > affine["labels"]["dseg"]["group_dice"] + 0.02


def test_a_quantitative_map_is_not_repaired_and_a_displaced_mask_is_named(tmp_path):
    row = flaws.masked(scan(voxel_size=4))
    found = files(flaws.spiked(row))
    found["T2w"].set_filename("sub-1_FA.nii")
    mask = nib.Nifti1Image(found["mask"].dataobj, found["mask"].affine + 2.5 * np.eye(4, k=3))
    with pytest.warns(UserWarning, match="2.5 mm apart"):
        result = atlas.pair(files(row)["T2w"], found["T2w"], tmp_path, moving_mask=mask, pose="headers")
    assert "spikes" not in result["repairs"]
