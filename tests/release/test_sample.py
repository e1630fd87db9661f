import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from typer.testing import CliRunner

import atlas
from atlas.analysis.blend import Blend
from atlas.cli.main import app
from atlas.geometry.grid import Grid
from atlas.io.images.frames import write_frames
from atlas.io.images.volumes import write_image
from atlas.phantom.brain import Brain
from atlas.release.reader import Release
from benchmarks.scoring import dice, resample_image, resample_labels
from tests.conftest import KNOTS
from tests.release.reading import carried, contents, knot_file, rows, voxels, world


def test_a_knot_gives_its_own_files_and_the_release_is_only_read(built, copy, tmp_path):
    for path in copy.rglob("*"):
        path.chmod(0o555)
    out, between = (atlas.sample(copy, tmp_path / str(age), age=age) for age in (32, 33))
    for name, kind in {"T1w": "T1w", "T2w": "T2w", "mask": "desc-brain_mask", "dseg": "dseg"}.items():
        assert (out / f"{name}.nii.gz").read_bytes() == knot_file(built, 32, kind).read_bytes()
    assert set(contents(out)) == set(contents(between))
    assert contents(copy) == contents(built / "release")


def test_all_ages_are_the_frames_of_one_file_for_each_image(built, tmp_path):
    out = tmp_path / "all"
    assert CliRunner().invoke(app, ["sample", str(built), "--all-ages", f"--out={out}"]).exit_code == 0
    record = json.loads((out / "sample.json").read_text())
    assert (record["ages"], record["age_unit"], record["absent"]) == (KNOTS, "weeks", {})
    for frame, age in enumerate(KNOTS):
        one = atlas.sample(built, tmp_path / str(age), age=age)
        assert set(contents(out)) == set(contents(one))
        for path in one.glob("*.nii.gz"):
            whole, single = nib.load(out / path.name), nib.load(path)
            assert whole.shape == (*single.shape, 4) and whole.get_data_dtype() == single.get_data_dtype()
            np.testing.assert_array_equal(whole.get_fdata()[..., frame], single.get_fdata())
        volumes = [row for row in rows(out / "volumes.tsv") if float(row.pop("age")) == age]
        assert volumes == rows(one / "volumes.tsv")
    series, single = (sitk.ReadImage(folder / "T2w.nii.gz") for folder in (out, one))
    assert series.GetOrigin() == (*single.GetOrigin(), 30) and series.GetSpacing() == (
        *single.GetSpacing(),
        2,
    )


def test_frames_may_be_absent_differ_in_type_and_lie_unevenly(tmp_path):
    grid, frames = Grid((2, 3, 4), np.eye(4)), [tmp_path / "a.nii.gz", None, tmp_path / "b.nii.gz"]
    labels = np.arange(24, dtype=np.uint8).reshape(grid.shape)
    write_image(frames[0], labels, grid)
    write_image(frames[2], labels * np.int16(50), grid)
    write_frames(tmp_path / "all.nii.gz", frames, [30, 31, 35])
    np.testing.assert_array_equal(voxels(tmp_path / "all.nii.gz"), labels[..., None] * [1, 0, 50])
    assert nib.load(tmp_path / "all.nii.gz").header["toffset"] == 0


@pytest.mark.parametrize("age", [31.998, 32.002])
def test_sampling_is_continuous_at_a_knot(built, tmp_path, age):
    out = atlas.sample(built, tmp_path, age=age)
    for kind in ("T2w", "label-Ventricles_probseg", "desc-brain_probseg"):
        knot = voxels(knot_file(built, 32, kind))
        assert 0 < np.abs(voxels(out / f"{kind}.nii.gz") - knot).max() < 0.01 * knot.max()


def test_between_knots_the_anatomy_moves_and_is_not_cross_faded(built, tmp_path):
    out = atlas.sample(built, tmp_path, age="32+6")
    assert json.loads((out / "sample.json").read_text())["age"] == pytest.approx(32 + 6 / 7)
    name = "label-WhiteMatter_probseg.nii.gz"
    knots = [atlas.sample(built, tmp_path / str(age), age=age, to_age="32+6") for age in (32, 34)]
    moved = [resample_image(folder / name, folder / "growth.nii.gz") for folder in knots]
    unmoved = [voxels(folder / name) for folder in knots]
    deformed, faded = (np.abs(voxels(out / name) - (4 * a + 3 * b) / 7).max() for a, b in (moved, unmoved))
    assert deformed < 1e-3 < 0.1 < faded
    volume = (
        voxels(out / "desc-brain_probseg.nii.gz").sum()
        / voxels(knot_file(built, 32, "desc-brain_probseg")).sum()
    )
    assert volume == pytest.approx(Brain(32 + 6 / 7).volume() / Brain(32).volume(), rel=0.03)


def test_a_label_s_patch_lands_as_its_whole_map_would(built):
    blend = Blend.at(Release.open(built), 33.3)
    patch = blend.probabilities("dseg")[4]
    whole = blend.image("label-Ventricles_probseg").numpy()
    assert patch.values.size < 0.5 * whole.size
    np.testing.assert_allclose(patch.dense(whole.shape), whole, atol=1e-4)


def test_growth_resamples_one_age_into_another_and_composes(built, tmp_path):
    legs = [(30.5, 36), (30.5, 33), (33, 36)]
    whole, first, second = (atlas.sample(built, tmp_path / f"{a}-{b}", age=a, to_age=b) for a, b in legs)
    truth = voxels(knot_file(built, 36, "dseg"))
    moved = resample_labels(whole / "dseg.nii.gz", whole / "growth.nii.gz")
    assert dice(moved, truth) > max(0.75, dice(voxels(whole / "dseg.nii.gz"), truth) + 0.2)
    points = world(whole / "dseg.nii.gz", truth)[::30]
    chained = carried(first / "growth.nii.gz", carried(second / "growth.nii.gz", points))
    error = np.linalg.norm(chained - carried(whole / "growth.nii.gz", points), axis=1).mean()
    assert error < 0.1 * nib.load(whole / "dseg.nii.gz").header.get_zooms()[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "30 to 36 weeks"),
        ({"age": 36.1}, "outside the atlas"),
        ({"age": 32, "to_age": 29}, "--to-age 29 lies outside"),
        ({"age": "32+9"}, "0 to 6"),
        ({"age": 32, "all_ages": True}, "Leave out --age"),
        ({"age": float("nan")}, "not an age"),
    ],
)
def test_a_bad_age_is_refused_before_anything_is_written(built, tmp_path, options, message):
    with pytest.raises(atlas.InputError, match=message):
        atlas.sample(built, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_an_atlas_without_ages_needs_and_takes_none(single, tmp_path):
    template = single / "release/tpl-atlas/tpl-atlas_T2w.nii.gz"
    assert (atlas.sample(single, tmp_path) / "T2w.nii.gz").read_bytes() == template.read_bytes()
    with pytest.raises(atlas.InputError, match="without ages"):
        atlas.sample(single, tmp_path, age=32)
    with pytest.raises(atlas.InputError, match="without ages"):
        atlas.sample(single, tmp_path, all_ages=True)


def test_a_damaged_release_or_a_wrong_folder_is_refused(copy, tmp_path):
    (copy / "model/step-2_velocity.nii.gz").write_bytes((copy / "model/step-1_velocity.nii.gz").read_bytes())
    for release, out, message in (
        (copy, tmp_path / "out", "step-2_velocity.nii.gz has changed"),
        (copy, copy / "out", "lies in the release"),
        (tmp_path, tmp_path / "out", "not a release"),
    ):
        with pytest.raises(atlas.InputError, match=message):
            atlas.sample(release, out, age=33)
