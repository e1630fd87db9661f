"""`atlas.load`, `Atlas` and `Result` give what the commands write. Also DataFrames, warnings and types."""

import logging
import subprocess
import sys
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import torch

import atlas
from tests.execution.small_build import SETTINGS, release_digests
from tests.release.reading import contents

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_same(image, path, tolerance=0):
    written = nib.load(path)
    np.testing.assert_allclose(image.get_fdata(), written.get_fdata(), rtol=0, atol=tolerance)
    np.testing.assert_allclose(image.affine, written.affine, atol=1e-4)


def assert_table(frame, path):
    written = pd.read_csv(path, sep="\t", dtype={"index": "Int64"})
    numbers = frame.select_dtypes("number").columns.intersection(written.columns)
    pd.testing.assert_frame_equal(frame[numbers], written[numbers], check_exact=True)
    assert list(frame.name) == list(written.name) and len(numbers) > 6


@pytest.mark.parametrize("age", [32, "33+2"])
def test_an_atlas_gives_the_images_and_norms_of_sample(built, tmp_path, age):
    loaded = atlas.load(built)
    atlas.sample(built, tmp_path, age=age)
    assert loaded.ages == (30, 32, 34, 36)
    assert_same(loaded.template(age), tmp_path / "T2w.nii.gz")
    assert_same(loaded.template(age, "t1w"), tmp_path / "T1w.nii.gz")
    assert_same(loaded.mask(age), tmp_path / "mask.nii.gz")
    assert_same(loaded.labels(age), tmp_path / "dseg.nii.gz")
    for label in (2, "cortex"):
        assert_same(loaded.probability(age, label), tmp_path / "label-Cortex_probseg.nii.gz", 2**-16)
    assert_table(loaded.norms([age]), tmp_path / "volumes.tsv")
    assert set(loaded.norms().age) == set(loaded.ages)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("template", (), "Give an age"),
        ("template", (50,), "outside the atlas"),
        ("template", (32, "FA"), "no channel `FA`"),
        ("labels", (32, "lobes"), "no labels `lobes`"),
        ("probability", (32, "kortex"), "no label `kortex`"),
    ],
)
def test_a_wrong_argument_is_named(built, method, arguments, message):
    with pytest.raises(atlas.InputError, match=message):
        getattr(atlas.load(built), method)(*arguments)


def test_a_result_writes_nothing_until_it_is_saved_and_is_that_of_register(
    built, cohort, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    scan, mask = cohort.path("phantom005"), cohort.path("phantom005", "mask")
    loaded, before = atlas.load(built), contents(built)
    result = loaded.register(nib.load(scan), mask=nib.load(mask))
    assert not contents(tmp_path) and contents(built) == before
    summary, command = atlas.register(built, scan, "command", mask=mask), tmp_path / "command"
    assert contents(result.save("saved")) == contents(command)
    assert (result.age, result.doubts, result.poor_fit) == (summary["age"], summary["doubts"], False)
    assert_table(result.volumes, command / "volumes.tsv")
    assert_same(result.labels(), command / "dseg.nii.gz")
    assert_same(result.to_atlas(nib.load(scan)), atlas.apply(command, scan, "in.nii", to="atlas"), 0.5)
    template = loaded.template(result.age)
    back = atlas.apply(command, template, "back.nii", to="scan", interpolation="cubic")
    assert_same(result.to_scan(template, interpolation="cubic"), back, 0.5)
    assert result.to_atlas(result.labels()).get_data_dtype() == np.uint8
    with pytest.raises(atlas.InputError, match="no interpolation `sinc`"):
        result.to_atlas(scan, interpolation="sinc")
    for shown, words in ((loaded, "30 to 36 weeks"), (result, "no doubts")):
        assert words in repr(shown) and words in shown._repr_html_() and "data:image/" in shown._repr_html_()


def frame_of(cohort, count):
    return pd.read_csv(cohort.table, sep="\t").head(count)


def test_a_dataframe_is_a_cohort_whose_paths_start_in_the_working_folder(
    built, cohort, tmp_path, monkeypatch
):
    monkeypatch.chdir(cohort.table.parent)
    frame, settings = (
        frame_of(cohort, 3),
        SETTINGS | {"ages": [30.5], "resolution": 6, "labels.dseg.names": "labels.tsv"},
    )
    frame.loc[0, "T1w"] = None
    assert [scan["id"] for scan in atlas.check(frame.set_index("id"))["scans"]] == list(frame.id)
    frame.assign(
        **{
            n: [p and cohort.table.parent / p for p in frame[n].fillna("")]
            for n in ("T2w", "T1w", "mask", "dseg")
        }
    ).to_csv(tmp_path / "same.csv", index=False)
    for name, source in (("frame", frame), ("file", tmp_path / "same.csv")):
        atlas.build(source, tmp_path / name, settings=settings, workers=1)
    assert release_digests(tmp_path / "frame") == release_digests(tmp_path / "file")
    assert [each["id"] for each in atlas.register(built, frame.head(1), tmp_path / "new")] == ["phantom001"]
    with pytest.raises(atlas.InputError, match=r"DataFrame\.tsv, row 3 .*does not exist"):
        atlas.build(frame.replace({frame.T2w[1]: "absent.nii"}), tmp_path / "bad")


def test_warnings_and_notes_reach_pythons_channels_unless_progress_takes_them(
    cohort, tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(cohort.table.parent)
    settings, notes = SETTINGS | {"ages": [30], "resolution": 6, "exclude": ["phantom003"]}, []
    with caplog.at_level(logging.INFO, "atlas"), pytest.warns(UserWarning) as caught:
        atlas.build(frame_of(cohort, 3), tmp_path, settings=settings, workers=1)
    assert any("fewer than 3 people" in str(each.message) for each in caught)
    assert {each.filename for each in caught if each.category is UserWarning} == {__file__}
    assert "leave out 1 of 3 scans" in caplog.text

    class Collecting(atlas.Progress):
        note = notes.append

    with warnings.catch_warnings(action="error", category=UserWarning):
        atlas.build(frame_of(cohort, 3), tmp_path, settings=settings, workers=1, progress=Collecting())
    assert any("fewer than 3 people" in note for note in notes)
    assert issubclass(atlas.RunError, RuntimeError)


def test_nothing_depends_on_the_callers_default_type_for_torch(built, cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(cohort.table.parent)
    a, b, frame = cohort.path("phantom001"), cohort.path("phantom002"), frame_of(cohort, 4)

    def outputs(folder):
        settings = {"ages": [30, 32], "resolution": 5}
        made = atlas.build(frame, folder / "build", settings=settings, workers=1)
        atlas.register(made, a, folder / "new/register")
        atlas.sample(made, folder / "new/sample", age=31, to_age=32)
        atlas.export(made, folder / "new/export", warped=True, jacobians=True, workers=1)
        atlas.apply(folder / "new/register", a, folder / "new/applied.nii", to="atlas")
        atlas.pair(a, b, folder / "new/pair")
        atlas.time_series(frame.head(2), folder / "new/series", settings={"resolution": 8})
        return release_digests(made), contents(folder / "new"), atlas.evaluate(made, workers=1)

    expected = outputs(tmp_path / "single")
    torch.set_default_dtype(torch.float64)
    try:
        assert outputs(tmp_path / "double") == expected
    finally:
        torch.set_default_dtype(torch.float32)


def test_importing_atlas_loads_no_heavy_library():
    program = "import sys, atlas; print({'torch', 'numpy', 'pandas', 'nibabel', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


@pytest.mark.slow
def test_a_type_checker_sees_the_signatures(tmp_path, request):
    (tmp_path / "user.py").write_text(
        "import atlas\natlas.build('a', 'b', workers='2')\natlas.lode\natlas.load('a').ages + 1\n"
    )
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    output = subprocess.run(command, cwd=request.config.rootpath, capture_output=True, text=True).stdout
    assert all(f"user.py:{line}: error" in output for line in (2, 3, 4)), output
