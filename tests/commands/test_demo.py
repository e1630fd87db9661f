import shutil

import pytest
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.phantom.brain import Brain
from atlas.pipeline.work.finished import Finished


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "theirs", ["report.html", "release/notes.txt", "phantom/cohort.tsv", "work/draft.txt"]
)
def test_a_folder_with_the_users_files_of_the_same_names_is_refused(tmp_path, theirs):
    (tmp_path / theirs).parent.mkdir(exist_ok=True)
    (tmp_path / theirs).write_text("mine")
    result = CliRunner().invoke(app, ["demo", str(tmp_path)])
    assert result.exit_code == 2 and "Name a new folder" in result.stderr
    assert files(tmp_path) == {tmp_path / theirs: b"mine"}


def test_a_later_build_in_the_demos_folder_is_left_alone(built, tmp_path):
    folder = shutil.copytree(built, tmp_path / "demo")
    (folder / "phantom").mkdir()
    (folder / "phantom/SYNTHETIC.txt").touch()
    before = files(folder)
    with pytest.raises(atlas.InputError, match="would replace"):
        atlas.demo(folder)
    assert files(folder) == before


def test_a_file_is_refused(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(atlas.InputError, match="is a file"):
        atlas.demo(tmp_path / "out")


@pytest.mark.slow
def test_the_demo_builds_the_true_sizes_says_it_is_synthetic_and_resumes(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    result = CliRunner().invoke(app, ["demo", str(tmp_path)])
    assert (
        result.exit_code == 0
        and "synthetic" in result.stdout
        and str(tmp_path / "report.html") in result.stdout
    )
    assert "Synthetic" in (tmp_path / "release/README.md").read_text("utf-8")
    assert "No check found a fault in any scan" in (tmp_path / "report.html").read_text("utf-8")
    finished = Finished.open(tmp_path)
    for knot, age in enumerate(finished.knots):
        volume = finished.template(knot).mask.sum() * finished.grid.voxel_volume
        assert volume == pytest.approx(Brain(age).volume(), rel=0.08)
    release = files(tmp_path / "release")
    atlas.demo(tmp_path, workers=1)
    assert files(tmp_path / "release") == release and (tmp_path / "notes.txt").read_text() == "mine"
