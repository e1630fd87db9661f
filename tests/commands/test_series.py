import csv
import json

import numpy as np
import pytest
import SimpleITK as sitk
import torch
from PIL import Image as Picture
from scipy import ndimage
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.commands.ownership import RECORD
from atlas.geometry.field import Field
from atlas.io.images.volumes import read_image, write_image
from atlas.io.text.table import write_table
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import write_cohort
from atlas.phantom.imaging import render
from atlas.series.model import Motion
from benchmarks import scoring, series_labels
from tests.execution.toy_tasks import Recorder

IDS = ["phantom001", "phantom002", "phantom003", "phantom004"]
AGES = [30, 34, 34, 40]


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    """One brain, growing, on a different oblique grid and in a different pose each time."""
    folder = tmp_path_factory.mktemp("visits")
    return write_cohort(
        folder, AGES, voxel_size=(2.8, 2.6, 3.2), oblique=True, variation=0, channels=("T2w", "T1w")
    )


@pytest.fixture(scope="module")
def run(visits, tmp_path_factory):
    out = tmp_path_factory.mktemp("series")
    result = CliRunner().invoke(
        app, ["series", str(visits.table), "--out", str(out), "--age", "37+0", "--age", "30"]
    )
    assert result.exit_code == 0, result.output
    return out, result


def volumes(out):
    with (out / "volumes.tsv").open() as file:
        return {(r["id"], r["label_set"], int(r["label"])): r for r in csv.DictReader(file, delimiter="\t")}


def itk_map(out, a, b):
    vectors = sitk.ReadImage(out / f"{IDS[a]}_to_{IDS[b]}.nii.gz", sitk.sitkVectorFloat64)
    return sitk.DisplacementFieldTransform(vectors)


def rewritten(visits, path, change):
    rows = scoring.read_rows(visits.table)
    change(rows)
    write_table(path, list(rows[0]), [row.values() for row in rows])
    return path


@pytest.mark.parametrize(("a", "b"), [(0, 1), (1, 2), (2, 3), (3, 2), (0, 2), (0, 3)])
def test_itk_moves_points_to_their_true_places(visits, run, a, b):
    path = run[0] / f"{IDS[a]}_to_{IDS[b]}.nii.gz"
    transform = itk_map(run[0], a, b)
    mask, grid = read_image(visits.path(IDS[b], "mask"))
    points, lps = grid.world(np.argwhere(mask)[::20]), np.array([-1, -1, 1])
    found = np.array([transform.TransformPoint(point) for point in points * lps]) * lps
    truth = visits.brains[IDS[b]].carry(points, visits.brains[IDS[a]])
    assert np.linalg.norm(found - truth, axis=1).mean() < 0.4 * grid.voxel_size
    assert scoring.regularity(path, mask > 0).folded == 0


def test_the_two_fields_of_neighbours_undo_each_other(visits, run):
    mask, grid = read_image(visits.path(IDS[3], "mask"))
    points, there, back = (
        grid.world(np.argwhere(mask)[::20]) * [-1, -1, 1],
        itk_map(run[0], 2, 3),
        itk_map(run[0], 3, 2),
    )
    returned = [back.TransformPoint(there.TransformPoint(point)) for point in points]
    assert np.linalg.norm(returned - points, axis=1).mean() < 0.1 * grid.voxel_size


def test_carried_labels_are_what_itk_makes_of_the_field(visits, run):
    name = f"{IDS[0]}_to_{IDS[3]}.nii.gz"
    expected = scoring.resample_labels(visits.path(IDS[0], "dseg"), run[0] / name)
    assert (scoring.read_array(run[0] / "carried/dseg" / name) != expected).mean() < 0.002


def test_change_is_the_log_jacobian_per_week_on_the_earlier_scan(visits, run):
    rate = scoring.read_array(run[0] / f"change/{IDS[2]}_to_{IDS[3]}.nii.gz")
    brain = scoring.read_array(visits.path(IDS[2], "mask")) > 0
    expected = np.log(scoring.jacobian(run[0] / f"{IDS[3]}_to_{IDS[2]}.nii.gz")[brain]) / 6
    assert np.abs(rate[brain] - expected).mean() < 0.05 * expected.mean()


def test_carried_volumes_follow_the_truth(visits, run):
    rows = volumes(run[0])
    for id in IDS:
        assert float(rows[id, "mask", 1]["carried_ml"]) == pytest.approx(
            visits.brains[id].volume() / 1000, rel=0.03
        )
    white = rows[IDS[3], "dseg", 3]
    assert white["name"] == "white matter"
    assert float(white["own_ml"]) == pytest.approx(visits.brains[IDS[3]].volumes()[3] / 1000, rel=0.03)
    assert float(white["carried_ml"]) == pytest.approx(float(white["own_ml"]), rel=0.1)


@pytest.mark.parametrize("channel", ["T2w", "T1w"])
def test_an_image_between_visits_shows_that_age_in_the_first_pose(visits, run, channel):
    image, grid = read_image(run[0] / f"between/age-37_{channel}.nii.gz")

    def error(age):
        truth = render(Brain(age, pose=visits.brains[IDS[0]].pose), grid, channels=[channel]).images[channel]
        shift = np.subtract(ndimage.center_of_mass(image), ndimage.center_of_mass(truth))
        return np.abs(ndimage.shift(truth, shift, order=1) - image).sum() / truth.sum()

    assert error(37) < 0.7 * min(error(34), error(40))


def test_a_repeated_age_is_reported_and_has_no_rate(run):
    assert f"{IDS[1]} and {IDS[2]} have the same age" in run[1].output
    assert not (run[0] / f"change/{IDS[1]}_to_{IDS[2]}.nii.gz").exists()


def test_the_record_lists_every_file_and_the_picture_has_content(run):
    record = json.loads((run[0] / "series.json").read_text())
    found = {path.relative_to(run[0]).as_posix() for path in run[0].rglob("*.*")}
    assert found == {*record["files"], "series.json", RECORD}
    assert (record["format_version"], record["method"], record["similarity"]) == (1, "muster", "silncc")
    assert record["folded"] == []
    assert np.asarray(Picture.open(run[0] / "series.png"))[60:240].mean() > 20


@pytest.mark.parametrize("method", ["muster", "demons", "growth"])
def test_every_method_takes_slices(tmp_path, method):
    slices = write_cohort(tmp_path, [30, 36], voxel_size=2.5, shape=(44, 48, 1), pose=0, variation=0)
    out = atlas.time_series(slices.table, tmp_path / "out", method=method)
    earlier, later = (sitk.ReadImage(slices.path(id, "dseg"))[:, :, 0] for id in IDS[:2])
    moved = sitk.GetArrayFromImage(
        sitk.Resample(earlier, later, itk_map(out, 0, 1), sitk.sitkNearestNeighbor)
    )
    labels = sitk.GetArrayFromImage(later)
    assert (moved == labels)[labels > 0].mean() > 0.8
    assert (out / "between/age-33_T2w.nii.gz").exists()
    assert (out / "growth-template_T2w.nii.gz").exists() == (method == "growth")


def test_labels_of_a_later_visit_are_carried_both_ways_and_ids_stay_text(visits, tmp_path):
    def change(rows):
        del rows[2]
        rows[0].update(id="../x", dseg="", T1w="", mask="")
        rows[2].update(dseg="")
        rows.reverse()

    out = atlas.time_series(rewritten(visits, tmp_path / "t.tsv", change), tmp_path / "out", method="growth")
    rows = volumes(out)
    for id, age in (("../x", 30), (IDS[3], 40)):
        assert rows[id, "dseg", 3]["own_ml"] == "n/a"
        assert float(rows[id, "dseg", 3]["carried_ml"]) == pytest.approx(
            Brain(age).volumes()[3] / 1000, rel=0.1
        )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "t.tsv"]
    template = read_image(out / "growth-template_T2w.nii.gz")[0]
    middle = read_image(visits.path(IDS[1]))[0]
    assert np.abs(template - middle).sum() < 0.15 * middle.sum()


class StopsBefore(Recorder):
    def __init__(self, name):
        super().__init__()
        self.name = name

    def phase(self, name, share):
        if name.startswith(self.name):
            raise KeyboardInterrupt


def test_an_interrupted_series_repeats_nothing_and_ends_the_same(visits, run, tmp_path):
    runs = [StopsBefore("Registering"), StopsBefore("Writing"), Recorder()]
    for progress in runs[:2]:
        with pytest.raises(KeyboardInterrupt):
            atlas.time_series(visits.table, tmp_path, ages=[37, 30], progress=progress)
    atlas.time_series(visits.table, tmp_path, ages=[37, 30], progress=runs[2])
    assert runs[0].done and [task.stage for task in runs[1].done] == ["Registering"] and not runs[2].done
    ours, whole = (
        {path.relative_to(out): path.is_file() and path.read_bytes() for path in out.rglob("*")}
        for out in (tmp_path, run[0])
    )
    assert ours == whole and [path.name for path in ours if path.name.startswith(".")] == [RECORD]


def test_a_fold_is_reported(visits, tmp_path, monkeypatch):
    def crumpled(series, settings):
        vectors = (
            6 * series.grid.voxel_size * torch.randn(*series.grid.shape, 3, generator=torch.manual_seed(0))
        )
        return Motion([Field(vectors, series.grid)])

    monkeypatch.setattr("atlas.series.methods.estimate", crumpled)
    command = ["series", str(visits.table), "--out", str(tmp_path), "--set", f"exclude={IDS[2]},{IDS[3]}"]
    assert f"folds in {IDS[0]}_to_{IDS[1]}.nii.gz" in CliRunner().invoke(app, command).output


@pytest.mark.slow
@pytest.mark.real_data
@pytest.mark.parametrize("method", ["muster", "demons", "growth"])
def test_labels_follow_fetal_averages_better_than_by_affines(data, tmp_path, method):
    rows = scoring.read_rows(data / "fetal-sba/cohort.tsv")[2:6]  # 23, 24, 25 and again 25 weeks
    settings = {"resolution": 1.6, "select.id": [row["id"] for row in rows]}
    out = atlas.time_series(data / "fetal-sba/cohort.tsv", tmp_path / "out", method=method, settings=settings)
    series_labels.write_affines(rows, tmp_path / "affine", 1.6)

    def gain(target):
        fields = (series_labels.field_file(folder, rows[0], target) for folder in (out, tmp_path / "affine"))
        moved = (scoring.resample_labels(rows[0]["dseg"], field) for field in fields)
        ours, affine = (scoring.dice(labels, scoring.read_array(target["dseg"])) for labels in moved)
        return ours - affine

    assert gain(rows[2]) > 0.05
    assert gain(rows[3]) > 0.02  # after surgery there is fluid around the brain, which no deformation can add


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "musta"}, "one of muster, demons, growth"),
        ({"method": "growth", "similarity": "rc"}, "similarity of growth"),
        ({"prior": "uniform"}, "Only the method demons"),
        ({"method": "demons", "prior": "flat"}, "prior must be"),
        ({"smoothness": float("nan")}, "positive number"),
        ({"ages": [29, 35]}, "spans 30 to 40 weeks: there is no image at 29"),
        ({"ages": ["33+9"]}, "9 days"),
        ({"settings": {"rounds": 2}}, "not a setting of a series"),
        ({"settings": {"exclude": IDS[1:]}}, "at least two scans"),
        ({"settings": {"age_column": "none"}}, "needs the time of each scan"),
        ({"settings": {"resolution": 0.01}}, "GB of memory"),
        ({"settings": {"resolution": 40}}, "too few voxels"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(visits, tmp_path, options, message):
    with pytest.raises(atlas.InputError, match=message):
        atlas.time_series(visits.table, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_every_problem_is_listed_at_once(visits, tmp_path):
    write_image(tmp_path / "flat.nii.gz", *(lambda a, grid: (0 * a, grid))(*read_image(visits.path(IDS[0]))))

    def change(rows):
        for row, id in zip(rows, ["a", "b_to_c", "a_to_b", "c"], strict=True):
            row["id"] = id
        rows[1].update(age=33, T1w=tmp_path / "absent.nii.gz")
        rows[3].update(T2w=tmp_path / "flat.nii.gz")

    table = rewritten(visits, tmp_path / "t.tsv", change)
    result = CliRunner().invoke(
        app, ["series", str(table), "--out", str(tmp_path / "out"), "--prior", "none"]
    )
    assert result.exit_code == 2
    for cause in ("absent.nii.gz", "flat.nii.gz", "a_to_b_to_c.nii.gz", "takes a prior"):
        assert cause in result.output
