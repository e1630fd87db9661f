"""Comparing groups of phantoms whose difference is known, in a build and as registered scans."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.phantom.anatomy import CEREBELLUM, VENTRICLES, WHITE
from atlas.phantom.brain import Brain
from tests.whole.building import scan, write_rows

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

AGES = np.linspace(29, 35, 12).round(1)
FEW = {"permutations": 200}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Every second phantom has ventricles larger by 40%, and FA in white matter lower by 10%.

    The cerebellum of the first is ignored, and the last has no FA.
    """
    folder, rows = tmp_path_factory.mktemp("groups"), []
    for n, age in enumerate(AGES):
        row = scan(Brain(age, 0.4, n, ventricles=1 + 0.4 * (n % 2)), 2.8, noise=0.01, seed=n)
        labels, grid = row["dseg"]
        fa = np.where(labels == WHITE, 0.3 - 0.03 * (n % 2), 0.1) * (labels > 0)
        fa *= np.random.default_rng(n).normal(1, 0.02, fa.shape)
        row |= {"FA": (fa.astype(np.float32), grid)} if n < 11 else {}
        row |= {} if n else {"ignore": (labels == CEREBELLUM, grid)}
        rows.append(row | {"age": age, "diagnosis": ("none", "enlarged")[n % 2], "site": "AB"[n % 2]})
    atlas.build(write_rows(folder, rows), folder / "build", settings={"ages": [30, 32, 34]}, workers=1)
    return folder


@pytest.fixture(scope="module")
def registered(study):
    atlas.register(study / "build", study / "cohort.tsv", study / "registered", pose="headers", workers=1)
    return study / "registered"


@pytest.fixture(params=["build", "registered"])
def folder(request, study):
    return study / "build" if request.param == "build" else request.getfixturevalue("registered")


def structures(out):
    return pd.read_csv(out / "structures.tsv", sep="\t").set_index("index")


def maps(out, *names):
    return [nib.load(out / f"{name}.nii.gz").get_fdata() for name in names]


def result(out):
    return json.loads((out / "result.json").read_bytes())


def labels(study, age=32):
    return np.asarray(atlas.load(study / "build").labels(age).dataobj)


def test_larger_ventricles_are_found_where_they_are_and_what_a_scan_hides_is_not_tested(
    study, folder, tmp_path
):
    with pytest.warns(UserWarning, match="not tested.* s0 "):
        atlas.compare(folder, tmp_path, by="Diagnosis", age=31, fwhm=6, **FEW)
    table, truth = structures(tmp_path), labels(study, 31)
    # They are under three voxels wide, so their measured volumes differ by less than the true ones.
    assert 13 < table.effect[VENTRICLES] < 40 and table.p_fdr[VENTRICLES] < 0.001
    assert (table.people[CEREBELLUM], table.people[WHITE]) == (11, 12)
    effect, t, p, mask = maps(tmp_path, "effect", "t", "p_fwe", "mask")
    larger = (p < 0.05) & (t > 0)
    assert larger[truth == VENTRICLES].any()  # twelve people give little power
    assert 10 < effect[truth == VENTRICLES].mean() < 40
    assert ndimage.binary_dilation(truth == VENTRICLES, iterations=2)[larger].mean() > 0.95
    assert mask[truth == CEREBELLUM].mean() < 0.05 and mask[truth == WHITE].all()
    assert (p[mask == 0] == 1).all() and not t[mask == 0].any()
    assert "6 none, 6 enlarged; reference: none" in result(tmp_path)["methods"]


def test_a_quantitative_channel_is_tested_in_its_own_units(study, folder, tmp_path):
    atlas.compare(folder, tmp_path, by="diagnosis", channel="fa", exclude="s0", fwhm=6, **FEW)
    assert structures(tmp_path).effect[WHITE] == pytest.approx(-10, abs=2)
    effect, p = maps(tmp_path, "effect", "p_fwe")
    core = ndimage.binary_erosion(labels(study) == WHITE)
    assert np.median(effect[core]) == pytest.approx(-0.03, abs=0.005) and (p[core] < 0.05).mean() > 0.25
    assert result(tmp_path)["left_out"] == {"s0": "excluded by hand", "s11": "no FA image"}


def test_growth_is_in_the_maps_although_each_scan_was_registered_to_its_own_age(study, folder, tmp_path):
    slope = stats.linregress(AGES[1:], np.log([Brain(age).volume() for age in AGES[1:]])).slope
    for remove_size, expected in (False, 100 * np.expm1(slope)), (None, 0):
        atlas.compare(folder, tmp_path, by="age", remove_size=remove_size, exclude=["s0"], **FEW)
        effect, mask = maps(tmp_path, "effect", "mask")
        assert effect[mask > 0].mean() == pytest.approx(expected, abs=0.7)
        assert structures(tmp_path).effect[WHITE] == pytest.approx(expected, abs=2.5)
        assert any("--keep-size" in each for each in result(tmp_path)["warnings"]) == (remove_size is None)
        assert ("size was removed" in result(tmp_path)["methods"]) == (remove_size is None)
        assert "age (per week)" in result(tmp_path)["methods"]
        assert structures(tmp_path).effect.iloc[0] == pytest.approx(100 * np.expm1(slope), abs=0.5)


def test_the_order_of_rows_does_not_matter_and_poor_fits_and_repeats_do_not_count(study, tmp_path):
    build = shutil.copytree(study / "build", tmp_path / "build")
    scans = pd.read_csv(build / "scans.tsv", sep="\t", keep_default_na=False)
    scans.loc[0, "poor_fit"], scans.loc[[1, 3], "subject"], scans.loc[2, "diagnosis"] = True, "one", "n/a"
    for name, rows in ("a", scans), ("b", scans[::-1]):
        rows.to_csv(build / "scans.tsv", sep="\t", index=False)
        atlas.compare(build, tmp_path / name, by="diagnosis", **FEW)
    found = result(tmp_path / "a")
    assert found["left_out"] == {"s0": "poor fit", "s2": "no value of diagnosis"}
    assert (found["scans"], found["people_by_level"]) == (10, {"none": 4, "enlarged": 5})
    assert np.array_equal(*(maps(tmp_path / name, "p_fwe")[0] for name in "ab"))


def test_a_column_of_ages_is_found_under_any_name_and_others_by_their_own(study, tmp_path):
    build = shutil.copytree(study / "build", tmp_path / "build")
    scans = pd.read_csv(build / "scans.tsv", sep="\t")
    scans = scans.assign(GA=scans.age, age="n/a", cohort_site=list("AABB" * 3))  # as without `age_column`
    scans.to_csv(build / "scans.tsv", sep="\t", index=False)
    found = result(atlas.compare(build, tmp_path / "a", by="site", **FEW))
    assert (found["by"], found["age_terms"]) == ("site", 2)
    scans.assign(PMA=scans.GA).to_csv(build / "scans.tsv", sep="\t", index=False)
    assert "one of GA" in " ".join(result(atlas.compare(build, tmp_path / "b", by="site", **FEW))["warnings"])


def test_groups_of_other_ages_get_a_caution(study, tmp_path):
    table = pd.DataFrame({"id": [f"s{n}" for n in range(12)], "wave": list("AAAAABABBBBB")})
    for by, is_apart in ("wave", True), ("site", False):
        found = result(atlas.compare(study / "build", tmp_path, by=by, table=table, age_terms=1, **FEW))
        assert ("outside the ages of the reference" in " ".join(found["warnings"])) == is_apart


def test_partial_brains_in_one_group_make_no_effect(study, tmp_path):
    build = shutil.copytree(study / "build", tmp_path / "build")
    volumes = pd.read_csv(build / "volumes.tsv", sep="\t", keep_default_na=False)
    volumes.loc[(volumes.name == "brain") & (volumes.site == "B"), "partial"] = True
    volumes.to_csv(build / "volumes.tsv", sep="\t", index=False)
    whole, partial = (
        structures(atlas.compare(folder, tmp_path / name, by="site", **FEW)).effect[WHITE]
        for name, folder in (("a", study / "build"), ("b", build))
    )
    assert partial == pytest.approx(whole, abs=0.3)


def test_three_levels_from_a_further_table_get_a_volume_each(study, tmp_path):
    codes = pd.DataFrame({"id": [f"s{n}" for n in range(1, 12)], "code": np.resize([1, 2, 1, 3], 11)})
    atlas.compare(study / "build", tmp_path, by="code", reference=2, fwhm=6, table=codes, **FEW)
    ventricles, (effect,) = structures(tmp_path).loc[VENTRICLES], maps(tmp_path, "effect")
    assert ventricles.level.tolist() == [1, 3] and (ventricles.p_fdr < 0.05).tolist() == [True, False]
    enlarged, plain = effect[labels(study) == VENTRICLES].mean(0)
    assert enlarged > 10 and abs(plain) < 5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--by diagnosis --adjust site", "`diagnosis` follows from `site`"),
        ("--by diagnosi", "Did you mean `diagnosis`?"),
        ("--by site --adjust site", "both tested and adjusted"),
        ("--by site --reference C", "Choose from: A, B"),
        ("--by site --channel T2w", "not a quantitative channel"),
        ("--by site --age 50", "outside the atlas"),
        ("--by site --labels lobes", "no labels `lobes`"),
        ("--by site --exclude s99", "no scan `s99`"),
        ("--by site --permutations 5", "at least 100"),
        ("--by site --fwhm 900", "too wide"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(study, tmp_path, options, words):
    run = CliRunner().invoke(
        app, ["compare", str(study / "build"), *options.split(), "--out", str(tmp_path / "o")]
    )
    assert run.exit_code == 2 and words in run.output and not (tmp_path / "o").exists()


def test_only_its_own_results_are_replaced(study, tmp_path):
    (tmp_path / "mask.nii.gz").write_text("mine")
    for out, words in (tmp_path, "mask.nii.gz"), (study / "build", "results of `atlas build`"):
        with pytest.raises(atlas.InputError, match=words):
            atlas.compare(study / "build", out, by="site")
    assert (tmp_path / "mask.nii.gz").read_text() == "mine"


def test_what_is_missing_is_named(study, registered, tmp_path, monkeypatch):
    with pytest.raises(atlas.InputError, match="A release alone"):
        atlas.compare(study / "build/release", tmp_path, by="site")
    moved = shutil.copytree(registered, tmp_path / "moved")
    origin = json.loads((moved / "origin.json").read_bytes())
    (moved / "origin.json").write_text(json.dumps(origin | {"fingerprint": "of an earlier build"}))
    with pytest.raises(atlas.InputError, match="was built again"):
        atlas.compare(moved, tmp_path / "out", by="site")
    (moved / "origin.json").write_text(json.dumps(origin | {"release": str(tmp_path / "gone")}))
    with pytest.raises(atlas.InputError, match="Name it with --atlas"):
        atlas.compare(moved, tmp_path / "out", by="site")
    atlas.compare(moved, tmp_path / "out", by="site", atlas=study / "build", exclude="s0", **FEW)
    monkeypatch.setattr("atlas.analysis.groups.inference.find_spec", lambda name: None)
    with pytest.raises(atlas.InputError, match=r"pip install '\.\[compare\]'"):
        atlas.compare(moved, tmp_path / "out", by="site")
