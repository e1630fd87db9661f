import json

import nibabel as nib
import numpy as np
import pytest
from typer.testing import CliRunner

import atlas
from atlas.analysis.scan import fit
from atlas.cli.main import app
from atlas.io.images.volumes import write_image
from atlas.phantom.anatomy import VENTRICLES
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import write_cohort
from atlas.phantom.imaging import grid_around, render
from atlas.release.reader import Release
from benchmarks.new_scans import affine_labels, fetal
from benchmarks.scoring import dice, resample_labels
from tests.release.reading import carried, flipped, rows, voxels, world

HALF_TURN = np.array([[0.0, 1, 0, 40], [1, 0, 0, -70], [0, 0, -1, 25], [0, 0, 0, 1]])


@pytest.fixture(scope="module")
def unseen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unseen")
    ages, channels = [30.8, 33.3, 35.2, 24], ("T2w", "T1w")
    return write_cohort(folder, ages, voxel_size=(2.7, 2.4, 2.6), oblique=True, channels=channels, seed=7)


def test_trusted_headers_are_kept_while_the_age_is_estimated(built, cohort, tmp_path, monkeypatch):
    searches, reconcile = [], fit.reconcile
    monkeypatch.setattr(
        fit, "reconcile", lambda *a, search: searches.append(search) or reconcile(*a, search=search)
    )
    atlas.register(built, cohort.path("phantom003", "T2w"), tmp_path, pose="headers")
    assert len(searches) > 1 and not any(searches)


def test_a_scan_in_any_pose_is_labelled_on_its_own_grid(built, unseen, tmp_path):
    image, labels = tmp_path / "T2w.nii.gz", tmp_path / "dseg.nii.gz"
    for path, column in ((image, "T2w"), (labels, "dseg")):
        stored = nib.load(flipped(unseen.path("phantom002", column), path))
        nib.save(nib.Nifti1Image(voxels(path), HALF_TURN @ stored.affine), path)
    out, template = tmp_path / "out", atlas.sample(built, tmp_path / "template", age="33+2") / "dseg.nii.gz"
    result = atlas.register(built, nib.load(image), out, age="33+2")
    assert result == json.loads((out / "result.json").read_text())
    assert (result["age"], result["age_estimated"], result["warnings"]) == (33 + 2 / 7, False, [])
    for name in ("dseg", "mask", "from-atlas", "label-Cortex_probseg"):
        np.testing.assert_allclose(nib.load(out / f"{name}.nii.gz").affine, nib.load(image).affine, atol=1e-4)
    assert dice(voxels(out / "dseg.nii.gz"), voxels(labels)) > 0.85
    assert dice(resample_labels(template, out / "from-atlas.nii.gz"), voxels(labels)) > 0.75
    assert dice(resample_labels(labels, out / "to-atlas.nii.gz"), voxels(template)) > 0.75
    points = world(labels, voxels(labels))[::20]
    back = carried(out / "to-atlas.nii.gz", carried(out / "from-atlas.nii.gz", points))
    assert np.linalg.norm(back - points, axis=1).mean() < 0.26  # a tenth of a voxel
    brain, *tissues = rows(out / "volumes.tsv")
    assert float(brain["volume_ml"]) == pytest.approx(unseen.brains["phantom002"].volume() / 1000, rel=0.03)
    assert float(tissues[2]["volume_ml"]) == pytest.approx(
        (voxels(labels) == 3).sum() * 2.7 * 2.4 * 2.6e-3, 0.06
    )


def test_enlarged_ventricles_stand_out_in_the_scores(built, tmp_path):
    brain = Brain(33)
    grid = grid_around(brain, 2.6)
    scan = render(brain, grid)
    ventricles = scan.labels == VENTRICLES
    swollen = np.any([np.roll(ventricles, step, axis) for step in (-1, 0, 1) for axis in range(3)], axis=0)
    fluid, image = np.percentile(scan.images["T2w"][ventricles], 75), scan.images["T2w"]
    inside = voxels(atlas.sample(built, tmp_path, age=33) / "dseg.nii.gz") == VENTRICLES
    scores = []
    for values in (image, np.where(swollen, fluid, image).astype(np.float32)):
        write_image(tmp_path / "scan.nii.gz", values, grid)
        atlas.register(built, tmp_path / "scan.nii.gz", tmp_path / "out", age=33)
        volume = float(rows(tmp_path / "out/volumes.tsv")[VENTRICLES]["z"])
        scores.append((volume, voxels(tmp_path / "out/logjacobian_z.nii.gz")[inside].mean()))
    assert np.abs(scores[0]).max() < 2.5
    assert min(scores[1]) > 3


def test_a_table_s_missing_ages_are_estimated_and_a_bad_file_costs_only_itself(built, unseen, tmp_path):
    whole = unseen.path("phantom001").read_bytes()
    (tmp_path / "cut.nii.gz").write_bytes(whole[: len(whole) // 2])
    lines = ["id,age,T2w", "cut,31,cut.nii.gz", f"../given,35+1,{unseen.path('phantom003')}"]
    (tmp_path / "new.csv").write_text("\n".join(lines + [f"{id},,{unseen.path(id)}" for id in unseen.brains]))
    arguments = ["register", built, tmp_path / "new.csv", "--out", tmp_path / "out", "--workers", 1]
    done = CliRunner().invoke(app, list(map(str, arguments)))
    assert (done.exit_code, "cut.nii.gz is truncated" in done.stderr) == (2, True)
    by_id = {row["id"]: row for row in rows(tmp_path / "out/results.tsv")}  # the most doubtful are first
    given, *inside, young = (by_id[id] for id in ("../given", *unseen.brains))
    assert (given["age_estimated"], given["age_low"]) == ("False", "n/a")
    assert (tmp_path / "out" / given["folder"] / "dseg.nii.gz").resolve().is_relative_to(tmp_path / "out")
    assert np.mean([abs(float(row["age"]) - unseen.brains[row["id"]].age) for row in inside]) < 0.5
    assert [row["out_of_range"] for row in (*inside, young)] == ["False"] * 3 + ["True"]
    assert "outside the atlas's range" in young["warnings"]
    assert len(rows(tmp_path / "out/volumes.tsv")) == 5 * 8


def test_another_contrast_fits_badly_unless_it_is_named(built, unseen, tmp_path):
    image, mask = unseen.path("phantom002", "T1w"), unseen.path("phantom002", "mask")
    wrong = atlas.register(built, image, tmp_path, age=34, mask=mask)
    assert wrong["poor_fit"]
    assert "fits the atlas badly" in wrong["warnings"][0]
    assert not atlas.register(built, image, tmp_path, age=34, mask=mask, channel="t1w")["poor_fit"]


def test_an_age_that_is_wrong_or_out_of_range_is_pointed_out(built, unseen, tmp_path):
    wrong = atlas.register(built, unseen.path("phantom001"), tmp_path, age=36)
    assert "Check the age" in wrong["warnings"][0]
    beyond = atlas.register(built, unseen.path("phantom003"), tmp_path, age=246)
    assert (beyond["out_of_range"], beyond["atlas_age"]) == (True, 36)
    assert {row["z"] for row in rows(tmp_path / "volumes.tsv")} == {"n/a"}


def test_an_atlas_without_ages_labels_but_tells_no_age(single, unseen, tmp_path):
    done = CliRunner().invoke(
        app, ["register", str(single), str(unseen.path("phantom002")), "--out", str(tmp_path)]
    )
    assert "local correlation" in done.stdout
    assert json.loads((tmp_path / "result.json").read_text())["age"] is None
    assert dice(voxels(tmp_path / "dseg.nii.gz"), voxels(unseen.path("phantom002", "dseg"))) > 0.8


def test_bad_input_is_refused_by_name(built, single, unseen, tmp_path):
    image, table = unseen.path("phantom001"), tmp_path / "new.tsv"
    table.write_text(f"id\tage\tT2w\na\t32+9\t{image}\nb\t32\tabsent.nii.gz\n")
    flat = nib.Nifti1Image(voxels(image)[:, :, 15:16], np.eye(4))
    for release, source, options, message in (
        (built, tmp_path / "absent.nii", {}, "does not exist"),
        (built, nib.Nifti1Image(np.ones((9, 9, 9)), np.eye(4)), {}, "constant"),
        (built, flat, {}, "2D"),
        (built, image, {"age": "old"}, "not an age"),
        (built, image, {"channel": "T2"}, "Did you mean `T2w`"),
        (built, table, {}, r"(?s)0 to 6.*absent.nii.gz"),
        (built, table, {"channel": "T1w"}, "no `T1w` column"),
        (built, table, {"age": 32}, "`age` and `mask` columns"),
        (single, image, {"age": 32}, "without ages"),
    ):
        with pytest.raises(atlas.InputError, match=message):
            atlas.register(release, source, tmp_path / "out", **options)


@pytest.mark.slow
def test_workers_give_the_same_labels(built, unseen, tmp_path):
    one, two = (atlas.register(built, unseen.table, tmp_path / str(n), workers=n) for n in (1, 2))
    assert [result["id"] for result in one] == [result["id"] for result in two] == list(unseen.brains)
    for id in unseen.brains:
        assert dice(*(voxels(tmp_path / n / id / "dseg.nii.gz") for n in "12")) > 0.99


@pytest.mark.slow
def test_slices_register_to_a_2d_atlas(tmp_path):
    slices = {"voxel_size": 1.5, "shape": (64, 72, 1), "pose": 0}
    known = write_cohort(tmp_path / "known", np.linspace(29, 35, 8), **slices)
    new = write_cohort(tmp_path / "new", [32.5], seed=1, **slices)
    build = atlas.build(
        known.table, tmp_path / "built", settings={"ages": [30, 32, 34], "rounds": 2}, workers=1
    )
    assert atlas.register(build, new.path("phantom001"), tmp_path)["age"] == pytest.approx(32.5, abs=1.5)
    truth = voxels(new.path("phantom001", "dseg"))
    assert (voxels(tmp_path / "dseg.nii.gz") == truth)[truth > 0].mean() > 0.85


@pytest.mark.slow
@pytest.mark.real_data
def test_left_out_fetal_weeks_are_labelled_better_than_by_affine_alignment(tmp_path):
    ((table, settings, unseen),) = fetal(tmp_path)
    release = Release.open(atlas.build(table, tmp_path, settings=settings | {"resolution": 1.6, "rounds": 2}))
    for scan in unseen:
        result = atlas.register(release.root, scan.images["T2w"], tmp_path / "out", mask=scan.mask)
        truth, affine = voxels(scan.labels["dseg"]), affine_labels(release, scan, result["atlas_age"])
        assert dice(voxels(tmp_path / "out/dseg.nii.gz"), truth) > dice(affine, truth)
        assert not result["poor_fit"]
