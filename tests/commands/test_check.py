import json
import re
import subprocess
import sys

import nibabel as nib
import numpy as np
import openpyxl
import pytest
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.io.cohort import inspection
from atlas.pipeline.planning import plan as planning
from atlas.pipeline.planning.plan import make_plan
from tests.io.samples import AFFINE, AGES, SHAPE, brain, messages, save, tissues, write_cohort, write_rows


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture
def table(tmp_path):
    return write_cohort(tmp_path, mask=True, dseg=True)


def test_the_plan_of_a_clean_table(table):
    result = json.loads(run("check", table, "--json").stdout)
    assert result == atlas.check(table) and result["ok"] and not result["findings"]
    assert {scan["id"]: scan["age"] for scan in result["scans"]} == AGES
    assert (result["ages"], result["drivers"], result["grid"]["resolution"]) == (
        [30, 31, 32, 33],
        {"T2w": 1},
        1,
    )
    extent = (np.ptp(np.argwhere(tissues()), axis=0) + 1) * [1, 1.25, 0.8]
    np.testing.assert_allclose(result["grid"]["shape"], extent, atol=1)
    text = run("check", table).stdout
    assert "31.5" in text and "kernel width" in text and "GB per worker" in text


def test_a_table_from_a_german_excel_gives_the_same_plan(table):
    clean = atlas.check(table)
    rows = [line.split("\t") for line in table.read_text().replace("31.5", "31,5").splitlines()]
    rows = [["Kohorte für 2024"], [], [name.upper() for name in rows[0]], *rows[:0:-1]]
    table.write_bytes("".join(" ; ".join([*row, ""]) + "\r\n" for row in rows).encode("cp1252"))
    result = atlas.check(table)
    assert "encoding Windows-1252, which gives: für" in result["findings"].pop()["message"]
    assert result == clean
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(table)
    assert atlas.check(table) == clean


@pytest.mark.parametrize("command", ["check", "build"])
def test_bad_input_is_listed_at_once_with_status_2(tmp_path, command):
    write_cohort(tmp_path, AGES | {"b": "32+9"})
    (tmp_path / "2_T2w.nii.gz").unlink()
    (tmp_path / "3_T2w.nii.gz").write_bytes((tmp_path / "3_T2w.nii.gz").read_bytes()[:2000])
    (tmp_path / "r.toml").write_text('cohort = "cohort.tsv"\nround = 2\nreference = "absent.nii"')
    result = run(command, tmp_path / "r.toml", *(["--out", tmp_path / "out"] if command == "build" else []))
    assert result.exit_code == 2 and result.stderr.count("error: ") == 5
    for cause in ("`rounds`?", "`reference`", "row 3 (b)", "row 4 (c)", "3_T2w.nii.gz is truncated"):
        assert cause in result.stderr
    assert not (tmp_path / "out").exists()


def test_json_is_printed_for_bad_input_too(tmp_path):
    result = run("check", tmp_path / "absent.tsv", "--json")
    assert result.exit_code == 2 and "absent.tsv" in json.loads(result.stdout)["findings"][0]["message"]


def test_checking_needs_no_heavy_library(table):
    code = "import sys, atlas, atlas.cli.main; assert atlas.check(sys.argv[1])['ok']; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, table], text=True).split()
    assert not {"torch", "numba", "dask", "matplotlib"} & set(loaded)


FAR = nib.affines.from_matvec(np.eye(3), [100, 0, 0]) @ AFFINE
STRANGERS = {
    "empty": ("T2w", np.zeros(SHAPE, "f4"), AFFINE, "is empty"),
    "all NaN": ("T2w", np.full(SHAPE, np.nan, "f4"), AFFINE, "is empty"),
    "constant": ("T2w", np.full(SHAPE, 7, "u1"), AFFINE, "is constant"),
    "labels as image": ("T2w", tissues((3, 2)), AFFINE, "looks like a label map"),
    "empty mask": ("mask", np.zeros(SHAPE, "u1"), AFFINE, "is empty"),
    "mask elsewhere": ("mask", tissues(), FAR, "does not overlap"),
    "fractional labels": ("dseg", tissues() / 3, AFFINE, "fractional"),
    "image as labels": ("dseg", (3 * brain()).astype("i2"), AFFINE, "intensity image"),
}


@pytest.mark.parametrize("name", STRANGERS)
def test_a_file_that_does_not_belong_is_refused(table, name):
    column, array, affine, cause = STRANGERS[name]
    path = save(table.with_name(f"1_{column}.nii.gz"), array, affine)
    problem = messages(table, "error")
    assert problem.startswith(f"Scan b, {column}: {path}") and cause in problem and "\n" not in problem


def test_too_many_labels(table, monkeypatch):
    monkeypatch.setattr(inspection, "MAX_LABELS", 1)
    assert "limit of 1 labels" in messages(table, "error")


def test_a_scan_in_unstated_metres_is_refused(tmp_path):
    table = write_cohort(tmp_path)
    save(tmp_path / "1_T2w.nii.gz", brain(), np.diag([1e-3] * 3 + [1]))
    assert "Check its units" in messages(table, "error")


def test_slices_and_flat_shapes_make_a_cohort_but_not_among_volumes(tmp_path):
    table = write_cohort(tmp_path)
    save(tmp_path / "0_T2w.nii.gz", brain()[:, :, 8])
    assert "mixes volumes with 2D images (a)" in messages(table, "error")
    for index in range(4):
        save(tmp_path / f"{index}_T2w.nii.gz", tissues((1, 1))[:, :, 8])
    assert make_plan(table).shape[2] == 1


def test_odd_intensities_are_counted(table):
    holes = brain()
    holes[5, 5, :3] = np.nan, np.inf, -np.inf
    for index, array in enumerate([holes, brain() * 1000, brain() - 100, brain() + 100]):
        save(table.with_name(f"{index}_T2w.nii.gz"), array)
    assert "a (3)" in messages(table, "warning")
    assert "1 of 4 scans have negative values: c" in messages(table, "note")
    assert "typical scan: b (1e+03×)." in messages(table, "note")


def test_a_hot_voxel_and_specks_of_noise_do_not_change_the_grid(tmp_path):
    table = write_cohort(tmp_path)
    clean = atlas.check(table)
    array = brain()
    array[9, 9, 9], array[0, 0, 0] = 1e12, 100
    save(tmp_path / "0_T2w.nii.gz", array)
    assert atlas.check(table) == clean


def test_companions_on_other_grids_are_accepted(table):
    save(table.with_name("0_mask.nii.gz"), tissues(), AFFINE * [1 + 1e-6, 1, 1, 1])
    save(table.with_name("1_dseg.nii.gz"), tissues()[::2], AFFINE * [2, 1, 1, 1])
    assert atlas.check(table)["findings"] == []


def test_doubtful_headers_are_warned_of(table):
    image = nib.Nifti1Image(brain(), AFFINE)
    image.set_qform(np.eye(4), code=1, update_affine=False)
    nib.save(image, table.with_name("0_T2w.nii.gz"))
    assert "0_T2w.nii.gz: qform and sform disagree; the sform was used" in messages(table, "warning")


def test_a_pixdim_that_contradicts_the_sform_is_warned_of(table):
    image = nib.Nifti1Image(brain(), AFFINE)
    image.header["pixdim"][1:4] = 2
    image.to_filename(table.with_name("0_T2w.nii.gz"))
    result = CliRunner().invoke(app, ["check", str(table)])
    assert result.exit_code == 0 and "0_T2w.nii.gz: pixdim contradicts" in result.stderr


def test_files_that_some_scans_lack(tmp_path):
    some = ["0_T2w.nii.gz", "", "n/a", "3_T2w.nii.gz"]
    table = write_cohort(tmp_path, T1w=some, mask=some, dseg=[""] * 4)
    assert "`T1w` comes from 2 of 4 scans; it is missing for b, c" in messages(table, "note")
    assert "`mask` comes from 2 of 4" in messages(table, "note") and not atlas.check(table)["label_sets"]
    driven = {"registration.channels": {"t1w": 1}}
    assert "`T1w` drives registration, but is missing for b, c" in messages(table, "error", driven)
    assert make_plan(table, driven | {"select.T1w": "!= n/a"}).drivers == {"T1w": 1}


def test_a_grid_that_cannot_fit_is_refused_from_the_headers(table, monkeypatch):
    monkeypatch.setattr(planning, "inspect_files", None)
    assert "GB of memory" in messages(table, "error", {"resolution": 0.001})
    assert "above the limit" in messages(table, "error", {"resolution": 0.001, "cluster.queue": "slurm"})


def test_this_machines_memory_does_not_limit_a_cluster(table, monkeypatch):
    monkeypatch.setattr(planning, "available_memory", lambda: 10**6)
    assert "GB of memory" in messages(table, "error")
    assert make_plan(table, remote=True).worker_memory > 10**6


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"kernel.sigma": [1, 2]}, "2 widths for 4 ages"),
        ({"ages": [30, 30]}, "twice"),
        ({"ages": [50]}, "outside the cohort's 30 to 33 weeks"),
        ({"ages": np.linspace(30, 33, 1001)}, "limit"),
        ({"registration.channels": {"T2": 1}}, "Did you mean `T2w`?"),
        ({"registration.channels": {"dseg": 1}}, "image column"),
        ({"template.normalisation.FA": "none"}, "`FA`"),
        ({"labels.dseg.names": "absent.tsv"}, "absent.tsv"),
        ({"exclude": ["e"]}, "'e'"),
        ({"resolution": 10}, "finer"),
    ],
)
def test_a_recipe_that_does_not_suit_the_cohort(table, settings, cause):
    assert cause in messages(table, "error", settings)


def test_settings_reach_the_plan(table):
    names = write_rows(table.with_name("names.csv"), [["Label", "Structure"], [2, "core"]])
    settings = {"ages": [32, 30], "kernel.sigma": [2, 1], "registration.channels": {"dseg": 3, "T2W": 1}}
    plan = make_plan(table, settings | {"labels.dseg": {"names": names, "background": 1040}})
    assert plan.knots == (30, 32) and [plan.kernel.width(age) for age in (30, 31, 32)] == [1, 1.5, 2]
    assert list(plan.drivers.items()) == [("T2w", 1), ("dseg", 3)]
    assert (plan.cohort.label_names, plan.cohort.scans[0].background) == (
        {"dseg": {2: "core"}},
        {"dseg": (1040,)},
    )


def test_weight_2_counts_twice(tmp_path):
    plan = make_plan(write_cohort(tmp_path, dict.fromkeys("abc", 30), weight=[2, 1, ""]))
    assert plan.has_ages and plan.knots == (30,)
    assert plan.kernel.weights(30).tolist() == [0.5, 0.25, 0.25]


def test_without_ages_there_is_one_template(table):
    plan = make_plan(table, {"age_column": "none"})
    assert not plan.has_ages and plan.knots == (0,) and plan.kernel.weights(0).tolist() == [0.25] * 4


@pytest.mark.parametrize(
    ("ages", "severity", "hint"),
    [
        ([210, 217, 224], "warning", 'age_unit = "days"'),
        ([30, 31, 224], "error", "2 (224). Are those days?"),
        ([20, 50, 82], "warning", 'age_unit = "years"'),
        ([22, 23, 24, 33, 34], "warning", "gap between 24 and 33"),
        ([22, 22.5, 34, 34.5], "warning", "gap between 22.5 and 34"),
        ([30], "warning", "one scan"),
    ],
)
def test_doubtful_ages(tmp_path, ages, severity, hint):
    assert hint in messages(write_cohort(tmp_path, dict(enumerate(ages))), severity)


def test_an_age_that_no_scan_is_near_is_named(tmp_path):
    table, settings = write_cohort(tmp_path, dict(enumerate([20, 20, 40, 40]))), {"ages": [20, 30, 40]}
    assert "No scan is near 30 weeks" in messages(table, "warning", settings)


def test_a_mask_of_its_images_shape_with_another_origin_is_named(table):
    image = nib.load(save(table.with_name("1_mask.nii.gz"), tissues((1, 1))))
    nib.save(image.as_reoriented([[1, -1], [0, 1], [2, 1]]), table.with_name("0_mask.nii.gz"))
    nib.save(image.slicer[1:, :, 1:], table.with_name("2_mask.nii.gz"))
    save(table.with_name("1_mask.nii.gz"), tissues((1, 1)), AFFINE + 6 * np.eye(4, k=3))
    [warning] = messages(table, "warning").splitlines()
    assert re.search(r"1_mask.nii.gz has the shape of .*1_T2w.nii.gz.* 6.0 mm apart", warning)


def test_a_mask_in_the_space_of_an_absent_image_is_named(tmp_path):
    names = [f"sub-{n}_space-{space}_mask.nii" for n, space in enumerate(["T2w", "T1w", "T2w", "orig"])]
    table = write_cohort(tmp_path, mask=[save(tmp_path / name, tissues((1, 1))).name for name in names])
    [warning] = messages(table, "warning").splitlines()
    assert f"{names[1]} lies in the space of T1w" in warning


def test_no_silent_extrapolation(table):
    settings = {"ages": [31, 34, 40]}
    assert make_plan(table, settings).knots == (31, 34)
    warnings = messages(table, "warning", settings)
    assert "Thin support at 34" in warnings and "No support for the ages 40" in warnings


@pytest.mark.real_data
def test_the_real_cohorts(data):
    fetal = atlas.check(data / "fetal-sba/cohort.tsv")
    assert (fetal["findings"], fetal["ages"], fetal["grid"]["resolution"]) == ([], list(range(21, 35)), 0.8)
    assert "age_unit" in messages(data / "ixi/cohort.tsv", "warning")
    assert atlas.check(data / "ixi/cohort.tsv", settings={"age_unit": "years"})["findings"] == []


@pytest.mark.real_data
@pytest.mark.parametrize("name", ["fetal-sba/cohort.tsv", "ixi/small.tsv"])
def test_a_real_label_map_among_real_images(data, tmp_path, name):
    scans = make_plan(data / name).cohort.scans[:3]
    images = [scans[0].labels["dseg"], *(next(iter(scan.images.values())) for scan in scans[1:])]
    table = write_rows(tmp_path / "t.tsv", [["id", "image"], *zip("abc", images, strict=True)])
    assert messages(table, "error").startswith(f"Scan a, image: {images[0]} looks like a label map")


def test_ignore_is_a_mask_and_no_channel(tmp_path):
    save(tmp_path / "cyst.nii.gz", tissues((1, 0)))
    save(tmp_path / "healthy.nii.gz", tissues((0, 0)))
    table = write_cohort(tmp_path, Ignore=["cyst.nii.gz", "healthy.nii.gz", "n/a", ""])
    cohort = make_plan(table).cohort
    assert cohort.channels == ("T2w",)
    assert [scan.ignore and scan.ignore.name for scan in cohort.scans[::2]] == ["cyst.nii.gz", None]
    assert list(cohort.scans[0].files) == ["T2w", "ignore"]
    save(tmp_path / "cyst.nii.gz", tissues((1, 0)), np.eye(4))
    assert "Scan a, ignore" in messages(table, "error")


def test_a_column_ignore_without_files_stays_metadata(tmp_path):
    (scan, *_) = make_plan(write_cohort(tmp_path, ignore=["yes", "no", "no", "no"])).cohort.scans
    assert (scan.ignore, scan.metadata) == (None, {"ignore": "yes"})


def test_the_estimated_time_follows_the_work(table, monkeypatch):
    def estimate(**settings):
        return atlas.check(table, settings={"resolution": 0.2} | settings)["time"]

    usual = estimate()["core_seconds"]
    assert estimate(method="affine")["core_seconds"] < 0.75 * usual
    assert 1.3 * usual < estimate(rounds=8)["core_seconds"] < 2.5 * usual
    assert 2 * usual < estimate(resolution=0.1)["core_seconds"] < 8 * usual
    assert estimate(**{"registration.method": "shooting"})["core_seconds"] > 2 * usual
    times = []
    for cores in (1, 2):
        monkeypatch.setattr("atlas.commands.check.available_cores", lambda count=cores: count)
        times.append(estimate()["seconds"])
    assert times[0] / 2 < times[1] < times[0]
    assert re.search(r"Time: +about \d+ s on 2 cores", run("check", table).stdout)
