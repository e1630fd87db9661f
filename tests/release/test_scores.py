"""Scores of scans that are whole, cut or partly ignored, and the norms of a cohort that has such scans."""

import json

import nibabel as nib
import numpy as np
import pytest
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.io.text.table import write_table
from atlas.phantom.cohort import write_cohort
from benchmarks.scoring import dice
from tests.release.reading import rows, voxels

CEREBELLUM, VENTRICLES = 5, 4


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    return write_cohort(
        tmp_path_factory.mktemp("new"), [33] * 6, voxel_size=(2.7, 2.4, 2.6), pose=0.3, seed=11
    )


def cut(cohort, id, folder, column="T2w"):
    """The file without the slices below the middle of the cerebellum."""
    middle = int(np.argwhere(voxels(cohort.path(id, "dseg")) == CEREBELLUM)[:, 2].mean())
    nib.save(nib.load(cohort.path(id, column)).slicer[:, :, middle:], path := folder / f"{id}_{column}.nii")
    return path


def test_normal_scans_have_standard_scores(built, new, tmp_path):
    atlas.register(built, new.table, tmp_path, workers=1)
    volumes = rows(tmp_path / "volumes.tsv")
    scores = np.array([float(row["z"]) for row in volumes])
    maps = np.concatenate([z[z != 0] for z in map(voxels, tmp_path.glob("*/logjacobian_z.nii.gz"))])
    # Six scans against ten, with structures that vary together, show no more than this.
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.4 and 0.8 < np.sqrt(np.mean(maps**2)) < 1.2
    assert [float(row["centile"]) > 50 for row in volumes if float(row["z"])] == (
        scores[scores != 0] > 0
    ).tolist()


def test_refinement_helps_and_can_be_turned_off(built, new, tmp_path):
    image, truth = new.path("phantom001"), voxels(new.path("phantom001", "dseg"))
    atlas.register(built, image, tmp_path / "on", age=33)
    CliRunner().invoke(
        app, list(map(str, ["register", built, image, "--age", 33, "--no-refine", "--out", tmp_path]))
    )
    carried = voxels(tmp_path / "on/desc-carried_dseg.nii.gz")
    np.testing.assert_array_equal(voxels(tmp_path / "dseg.nii.gz"), carried)
    assert dice(voxels(tmp_path / "on/dseg.nii.gz"), truth) > dice(carried, truth)
    on, off = (rows(folder / "volumes.tsv")[VENTRICLES] for folder in (tmp_path / "on", tmp_path))
    assert on["mean_ml"] != off["mean_ml"] and abs(float(on["z"]) - float(off["z"])) < 1.5


def test_what_the_field_of_view_cuts_has_no_score_and_tells_no_age(built, new, tmp_path):
    result = atlas.register(built, cut(new, "phantom002", tmp_path), tmp_path)
    volumes = rows(tmp_path / "volumes.tsv")
    for row in (volumes[0], volumes[CEREBELLUM]):
        assert (row["partial"], row["z"], row["centile"]) == ("True", "n/a", "n/a") and "cut off" in row[
            "note"
        ]
    assert volumes[VENTRICLES]["partial"] == "False" and abs(float(volumes[VENTRICLES]["z"])) < 3
    assert result["brain_volume_z"] is None and result["age_cues"]["size"] == {"age": None, "interval": None}
    assert result["age"] == pytest.approx(33, abs=1) and not result["poor_fit"]


def test_what_is_ignored_has_no_score_and_sways_nothing(built, new, tmp_path):
    image, lesion = nib.load(new.path("phantom003")), voxels(new.path("phantom003", "dseg")) == CEREBELLUM
    nib.save(nib.Nifti1Image(lesion.astype("u1"), image.affine), tmp_path / "lesion.nii")
    nib.save(nib.Nifti1Image(np.where(lesion, 9999, image.dataobj), image.affine), tmp_path / "bleed.nii")
    write_table(tmp_path / "new.tsv", ["id", "age", "T2w", "ignore"], [["a", 33, "bleed.nii", "lesion.nii"]])
    atlas.register(built, tmp_path / "new.tsv", tmp_path / "table")
    atlas.register(built, image, tmp_path, age=33, ignore=tmp_path / "lesion.nii")
    volumes = rows(tmp_path / "volumes.tsv")
    assert volumes == rows(tmp_path / "table/a/volumes.tsv")
    assert (volumes[CEREBELLUM]["z"], volumes[VENTRICLES]["partial"]) == ("n/a", "False")


def test_a_cut_structure_enters_no_norm(new, tmp_path):
    columns, ids = ("T2w", "mask", "dseg"), list(new.brains)
    table = [
        [id, *(cut(new, id, tmp_path, c) if id in ids[:2] else new.path(id, c) for c in columns)]
        for id in ids
    ]
    write_table(tmp_path / "cohort.tsv", ["id", *columns], table)
    out = atlas.build(tmp_path / "cohort.tsv", tmp_path / "out", settings={"rounds": 2}, workers=1)
    norms = rows(out / "release/tpl-atlas/tpl-atlas_volumes.tsv")
    whole = [new.brains[id].volumes() for id in ids[2:]]
    assert float(norms[0]["mean_ml"]) == pytest.approx(
        np.mean([sum(v.values()) for v in whole]) / 1000, rel=0.02
    )
    assert float(norms[CEREBELLUM]["mean_ml"]) == pytest.approx(
        np.mean([v[CEREBELLUM] for v in whole]) / 1000, rel=0.06
    )


def test_three_heads_give_no_scores_and_say_why(new, tmp_path):
    for id in list(new.brains)[:3]:
        image = nib.load(new.path(id))
        noise = np.random.default_rng(0).rayleigh(0.01 * image.get_fdata().max(), image.shape)
        nib.save(nib.Nifti1Image(np.float32(image.dataobj + noise), image.affine), tmp_path / f"{id}.nii")
    write_table(tmp_path / "cohort.tsv", ["id", "T2w"], [[p.stem, p] for p in tmp_path.glob("*.nii")])
    settings = {"rounds": 1, "template.sharpen": True}
    out = atlas.build(tmp_path / "cohort.tsv", tmp_path / "out", settings=settings, workers=1)
    result = atlas.register(out, tmp_path / "phantom001.nii", tmp_path)
    (row,) = rows(tmp_path / "volumes.tsv")
    assert (row["name"], row["z"]) == ("head", "n/a") and "Too few" in row["note"]
    assert not (tmp_path / "logjacobian_z.nii.gz").exists() and "no z-map" in " ".join(result["warnings"])
    assert json.loads((out / "release/model/model.json").read_text())["anatomy"] == "head"
    plain, sharp = (voxels(out / f"release/tpl-atlas/tpl-atlas_{k}.nii.gz") for k in ("desc-T2w_mean", "T2w"))
    assert np.abs(np.diff(sharp)).mean() > 1.05 * np.abs(np.diff(plain)).mean()
