"""Quantitative channels, and the tables of a cohort, from a build to a new scan."""

import json
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import atlas
from atlas.analysis.groups.space import warped_channel
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.kernel import Kernel
from atlas.io.cohort.model import Cohort, Scan
from atlas.io.images.scans import read_scan
from atlas.phantom.anatomy import WHITE
from atlas.phantom.brain import Brain
from atlas.pipeline.planning.columns import released_columns
from atlas.recipe.model import TemplateSettings
from tests.whole.building import files, scan, write_rows

pytestmark = pytest.mark.slow

AGES = (24, 25, 29, 29.5, 30, 30.5, 31, 31.5, 32, 32.5, 33)
KNOTS = [25, 29, 31, 33]


def true_fa(age):
    return 0.02 * age - 0.3


def subject(age, seed, factor=1.0):
    """FA rises in white matter alone. MD is in m²/s, on another grid, and susceptibility is negative."""
    row = scan(Brain(age, 1, seed), 2.4, noise=0.01, seed=seed)
    labels, grid = row["dseg"]
    fa = (np.where(labels == WHITE, true_fa(age) * factor, 0.1) * (labels > 0)).astype(np.float32)
    other = grid.moved(np.eye(4) + np.eye(4, k=3) * 1.2)
    md = resample(Image.of((labels > 0) * np.float32(1.5e-9 * factor), grid), other, mode="nearest").numpy()
    maps = {"FA": (fa, grid), "MD": (md, other), "Chimap": (fa - (labels > 0) * np.float32(0.32), grid)}
    return row | {"age": age, "mask": (labels > 0, grid)} | (maps if age > 28 else {})


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder, factors = tmp_path_factory.mktemp("quantitative"), 1 + 0.01 * np.resize([1, -1], len(AGES))
    rows = [
        subject(age, n, factors[n]) | {"group": ["none", "wild, type"][n % 2], "dose": f"0,{n}", "z": n or ""}
        for n, age in enumerate(AGES)
    ]
    settings = {"ages": KNOTS, "rounds": 2, "template.sharpen": True, "template.normalisation": "zscore"}
    return atlas.build(write_rows(folder, rows), folder / "out", settings=settings, workers=1)


def files_of(row):
    return files({name: row[name] for name in ("T2w", "mask", "FA")})


def white(table, channel="FA"):
    return table[(table["index"] == WHITE) & (table["channel"] == channel)]


def test_only_a_recipe_that_names_a_quantitative_channel_rescales_it():
    channels = ("T2w", "FA", "dtiMD", "T2starmap", "FLAIR", "fat")
    assert TemplateSettings().quantitative(channels) == ["FA", "dtiMD", "T2starmap"]
    named = TemplateSettings(normalisation={"FA": "scale", "fat": "none"})
    assert named.quantitative(channels) == ["dtiMD", "T2starmap", "fat"]


def test_templates_follow_the_trend_to_its_ends_and_no_further(out):
    loaded = atlas.load(out)
    for age in KNOTS[1:]:
        values = loaded.template(age, "FA").get_fdata()
        core = ndimage.binary_erosion(loaded.probability(age, WHITE).get_fdata() > 0.9)
        assert np.median(values[core]) == pytest.approx(true_fa(age), rel=0.02)
    assert not list(out.glob("release/tpl-atlas/cohort-25/*FA*"))
    with pytest.raises(atlas.InputError, match="no FA template at the age 25"):
        loaded.template(25, "FA")
    for channel, is_plain in ("FA", True), ("T2w", False):
        shown, plain = (
            next(out.glob(f"release/tpl-atlas/cohort-31/*31_{kind}.nii.gz")).read_bytes()
            for kind in (channel, f"desc-{channel}_mean")
        )
        assert (shown == plain) == is_plain


def test_a_release_gives_the_curves_of_the_means(out, tmp_path):
    curves = pd.read_table(out / "release/tpl-atlas/tpl-atlas_means.tsv")
    assert white(curves)["age"].tolist() == KNOTS[1:]
    assert white(curves)["p50"].to_numpy() == pytest.approx(true_fa(np.array(KNOTS[1:])), rel=0.02)
    assert white(curves, "MD")["p50"].to_numpy() == pytest.approx(1.5e-9, rel=0.02, abs=0)
    assert white(curves, "Chimap")["p50"].isna().all()
    between = white(atlas.load(out).norms([30], channel="fa"))["p50"].item()
    assert between == pytest.approx(true_fa(30), rel=0.02)
    assert white(pd.read_table(atlas.sample(out, tmp_path, age=30) / "means.tsv"))["p50"].item() == between


def test_the_tables_of_a_build_and_its_export_carry_the_cohorts_columns(out, tmp_path):
    tables = [out / f"{name}.tsv" for name in ("scans", "volumes", "means")]
    for path in (*tables, atlas.export(out, tmp_path) / "scans.tsv"):
        table = pd.read_table(path)
        own = table[table["id"] == "s3"].iloc[0]
        assert (own["age"], own["group"], own["dose"]) == (AGES[3], "wild, type", 0.3)
        assert own.get("cohort_z", own["z"]) == 3
        assert set(table["group"]) == {"none", "wild, type"}
    means, volumes = white(pd.read_table(out / "means.tsv")), pd.read_table(out / "volumes.tsv")
    assert means["mean"].to_numpy() == pytest.approx(true_fa(np.array(AGES[2:])), rel=0.03)
    mask, grid = subject(AGES[3], 3)["mask"]
    brain = volumes[(volumes["id"] == "s3") & (volumes["name"] == "brain")]
    assert brain["volume_ml"].item() == pytest.approx(mask.sum() * grid.voxel_volume / 1000, rel=0.03)


def test_a_new_scans_means_are_measured_and_scored(out, tmp_path):
    rows = [subject(31.3, 50) | {"group": "usual"}, subject(31.3, 51, 0.85) | {"group": "low"}]
    atlas.register(out, write_rows(tmp_path, rows), tmp_path / "new")
    means = pd.read_table(tmp_path / "new/means.tsv")
    for channel, truth in ("FA", true_fa(31.3)), ("MD", 1.5e-9):
        own = white(means, channel)
        assert own["mean"].to_numpy() == pytest.approx([truth, 0.85 * truth], rel=0.03, abs=0)
        assert abs(own["z"].iloc[0]) < 2 and own["z"].iloc[1] < -3
    assert white(means)["group"].tolist() == ["usual", "low"]
    signed = white(means, "Chimap").iloc[1]
    assert signed["mean"] == pytest.approx(0.85 * true_fa(31.3) - 0.32, abs=0.01)
    assert np.isnan(signed["z"]) and "not above 0" in signed["note"]
    assert set(pd.read_table(tmp_path / "new/results.tsv")["group"]) == {"usual", "low"}
    assert json.loads((tmp_path / "new/s0/result.json").read_text())["channels"] == ["T2w"]


@pytest.mark.parametrize("id", ["Results.TSV", "report.html", "means.tsv"])
def test_a_scan_with_the_name_of_an_output_is_refused_before_any_work(out, tmp_path, id):
    row = subject(31.3, 50)
    with pytest.raises(atlas.InputError, match="is also the name of an output file"):
        atlas.register(out, write_rows(tmp_path, [row, row | {"id": id}]), tmp_path / "new")
    assert not list(tmp_path.glob("new/*"))


@pytest.mark.parametrize(("level", "unfitted"), [(-0.03, True), (2400, False)])
def test_zeros_and_the_background_are_no_values_of_a_signed_or_a_high_map(level, unfitted):
    row = subject(31.3, 50)
    (labels, grid), brain = row["dseg"], row["mask"][0]
    fitted = ndimage.binary_erosion(brain) if unfitted else brain
    values = (level * np.where(labels == WHITE, 1.2, 1) * fitted).astype(np.float32)
    found = files_of(row | {"FA": (values, grid)})
    scan = read_scan({name: found[name] for name in ("T2w", "FA")}, found["mask"], quantitative=["FA"])
    warped = warped_channel(scan, "FA", grid, Transform()).numpy()
    assert np.array_equal(np.isfinite(warped), fitted)
    assert warped[fitted] == pytest.approx(values[fitted], rel=1e-3)


def test_an_imported_atlas_measures_means_too(out, tmp_path):
    sampled = atlas.sample(out, tmp_path / "published", age=31)
    table = pd.DataFrame({name: [sampled / f"{name}.nii.gz"] for name in ("T2w", "FA", "mask", "dseg")})
    imported, images = atlas.import_atlas(table, tmp_path / "imported"), files_of(subject(31.3, 50))
    own = white(atlas.load(imported).register(images["T2w"], maps={"FA": images["FA"]}).means)
    assert own["mean"].item() == pytest.approx(true_fa(31.3), rel=0.03)
    assert own["z"].isna().all()


def test_what_a_map_does_not_cover_is_no_part_of_its_means(out, tmp_path):
    row = subject(31.3, 50)
    fa = row["FA"][0]
    fa[: len(fa) * 3 // 8] = 0
    fa[:, : fa.shape[1] // 4] = np.nan
    images = files_of(row)
    result = atlas.load(out).register(images["T2w"], age=31.3, mask=images["mask"], maps={"FA": images["FA"]})
    assert white(result.means)["mean"].item() == pytest.approx(true_fa(31.3), rel=0.03)
    images["FA"].to_filename(tmp_path / "fa.nii")
    images["T2w"].to_filename(tmp_path / "scan.nii")
    arguments = ["register", out, "scan.nii", "--age", "31.3", "--map", "FA=fa.nii", "--out", "one"]
    subprocess.run([sys.executable, "-m", "atlas", *arguments], cwd=tmp_path, check=True)
    written = white(pd.read_table(tmp_path / "one/means.tsv"))
    assert written["mean"].item() == pytest.approx(true_fa(31.3), rel=0.03)


def test_labels_that_are_added_later_get_the_norms_of_their_means(out, tmp_path):
    drawn = atlas.load(out).labels(31)
    nib.Nifti1Image((drawn.get_fdata() == WHITE) * np.uint8(9), drawn.affine).to_filename(
        tmp_path / "own.nii"
    )
    labelled = atlas.label(out, tmp_path / "own.nii", tmp_path / "labelled", age=31, name="own")
    curves = atlas.load(labelled).norms([31], channel="FA").set_index("index")
    assert curves.loc[[WHITE, 9], "p50"].to_numpy() == pytest.approx(true_fa(31), rel=0.02)


@pytest.mark.parametrize(
    ("age", "expected"),
    [
        (20, "T2w dseg_all"),
        (24, "T2w dseg_all"),
        (29, "T2w T1w dseg dseg_all"),
        (30, "T2w T1w FA dseg dseg_all"),
    ],
)
def test_nothing_is_released_far_from_the_scans_that_have_it(age, expected):
    ages = np.array([18, 19, 20, 30, 31, 32, 33])
    early = Scan("", 0, {"T2w": Path()}, labels={"dseg_all": Path()})
    late = Scan("", 0, dict.fromkeys(("T2w", "T1w", "FA"), Path()), labels=early.labels | {"dseg": Path()})
    cohort = Cohort((early,) * 3 + (late,) * 4, ("T2w", "T1w", "FA"), ("dseg", "dseg_all"))
    kernel = Kernel(ages, np.ones(7), np.arange(7), 1.0, listed=([0], [6]))
    assert list(released_columns(kernel, cohort, ["T2w"], ["FA"], age)) == expected.split()


def test_check_says_which_channels_are_rescaled(out):
    command = [sys.executable, "-m", "atlas", "check", out.parent / "cohort.tsv"]
    shown = subprocess.check_output(command, text=True, stderr=subprocess.STDOUT)
    assert "T2w rescaled; FA in its own units" in shown
    assert "`FA` is not released at 24, 25" in shown
