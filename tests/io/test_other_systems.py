"""Files as Windows and macOS treat them. On other systems their rules are pretended."""

import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.errors import InputError, RunError
from atlas.io import files, path_length
from atlas.io.files import atomic, caseless, file_stem, file_stems
from atlas.phantom.cohort import write_cohort
from atlas.release.staging import longest_path, staged
from tests.execution.processes import CHECKOUT
from tests.execution.small_build import SETTINGS
from tests.release.reading import contents, rows, voxels


class InUse(PermissionError):
    winerror = 5


def release(target, text):
    with staged(target, print) as root:
        (root / "a").write_text(text)


def hold_open(monkeypatch, folder, attempts):
    """For so many attempts, the folder cannot be renamed."""
    rename, refusals = Path.rename, iter(range(attempts))

    def refusing(path, target):
        if path == folder and next(refusals, None) is not None:
            raise InUse
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", refusing)
    monkeypatch.setattr(files, "_RETRY_PAUSES", (0, 0, 0))


def test_a_release_that_is_open_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    release(tmp_path / "release", "old")
    hold_open(monkeypatch, tmp_path / "release", 2)
    release(tmp_path / "release", "new")
    assert (tmp_path / "release/a").read_text() == "new"


def test_a_release_that_stays_open_is_left_whole_and_the_cause_is_named(tmp_path, monkeypatch):
    release(tmp_path / "release", "old")
    before = contents(tmp_path)
    hold_open(monkeypatch, tmp_path / "release", 100)
    with pytest.raises(RunError, match="another program"):
        release(tmp_path / "release", "new")
    assert contents(tmp_path) == before


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows minds")
def test_an_open_file_is_not_replaced_and_the_cause_is_named(tmp_path):
    (tmp_path / "a").write_text("old")
    with (
        (tmp_path / "a").open(),
        pytest.raises(RunError, match="another program"),
        atomic(tmp_path / "a") as new,
    ):
        new.write_text("new")
    assert contents(tmp_path) == {"a": b"old"}


def test_a_release_of_read_only_files_is_replaced(tmp_path, monkeypatch):
    release(tmp_path / "release", "old")
    for path in (tmp_path / "release").iterdir():
        path.chmod(0o444)
    unlink = Path.unlink

    def as_on_windows(path, missing_ok=False):
        if path.exists() and not path.stat().st_mode & 0o200:
            raise InUse
        unlink(path, missing_ok)

    monkeypatch.setattr(Path, "unlink", as_on_windows)
    release(tmp_path / "release", "new")
    assert set(contents(tmp_path)) == {"release/a", "release/SHA256SUMS"}


def test_stems_differ_by_more_than_case_whatever_their_order():
    ids = ["A", "a", "b", "sub-X", "SUB-x", "Zoë", "ZOË", "a/b", "A/b"]
    stems = file_stems(ids)
    assert len(set(map(caseless, stems.values()))) == len(ids) and stems == file_stems(reversed(ids))
    assert (stems["a"], stems["b"]) == ("a", "b") and file_stems(["A", "b"])["A"] == "A"


def test_windows_gets_no_name_of_a_device(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert list(map(file_stem, ["CON", "con.1", "s.", "CON1"])) == ["%43ON", "%63on.1", "s%2E", "CON1"]


def test_exported_scans_whose_ids_differ_in_case_keep_their_own_files(tmp_path):
    cohort = write_cohort(tmp_path, [34, 36], voxel_size=6)
    names = dict(zip(cohort.brains, "Aa", strict=True))
    text = cohort.table.read_text()
    for old, new in names.items():
        text = text.replace(f"{old}\t", f"{new}\t")
    cohort.table.write_text(text)
    built = atlas.build(cohort.table, tmp_path / "built", settings=SETTINGS, workers=1)
    out = atlas.export(built, tmp_path / "out", warped=True, workers=1)
    prefixes = {row["id"]: row["prefix"] for row in rows(out / "scans.tsv")}
    assert prefixes["A"].lower() != prefixes["a"].lower()
    for old, id in names.items():
        carried = atlas.apply(out, cohort.path(old, "dseg"), tmp_path / "carried.nii.gz", to="atlas", scan=id)
        assert (voxels(carried) != voxels(out / f"{prefixes[id]}_warped-dseg.nii.gz")).sum() < 5


@pytest.fixture
def short_paths(monkeypatch):
    monkeypatch.setattr(path_length, "path_limit", lambda: 259)


def deep(folder, length):
    return folder / ("d" * (length - len(str(folder)) - 1))


def test_a_file_of_the_greatest_length_is_written_and_a_longer_one_explained(tmp_path, short_paths):
    with atomic(deep(tmp_path, 218) / f"{'n' * 33}.nii.gz") as temporary:
        assert len(str(temporary)) <= 259 and temporary.name.endswith(".nii.gz")
        temporary.touch()
    with pytest.raises(InputError, match="260 characters"), atomic(deep(tmp_path, 219) / ("n" * 40)):
        pass


def test_a_build_that_could_not_name_its_release_does_not_begin(cohort, tmp_path, short_paths):
    out = deep(tmp_path, 180)
    result = CliRunner().invoke(app, ["build", str(cohort.table), f"--out={out}", "--workers=1"])
    assert result.exit_code == 2 and "LongPathsEnabled" in result.stderr and not out.exists()


def test_no_file_of_a_release_is_longer_than_foreseen(built):
    foreseen = longest_path(built / "release", "phantom", {"dseg": {2: "white matter"}})
    staging = len(".release-new-by-atlas") - len("release")
    assert max(len(str(path)) for path in (built / "release").rglob("*")) + staging <= len(str(foreseen))


@pytest.mark.skipif(not (CHECKOUT / ".git").exists(), reason="needs a clone")
def test_git_for_windows_changes_no_line_ending(tmp_path):
    names = ["atlas/version.py", "tests/recipe/recipe-v1.toml", "tests/release/format-1.zip"]
    command = [
        "git",
        "-c",
        "core.autocrlf=true",
        "checkout-index",
        f"--prefix={tmp_path.as_posix()}/",
        *names,
    ]
    subprocess.run(command, cwd=CHECKOUT, check=True)
    assert all(b"\r" not in (tmp_path / name).read_bytes() for name in names[:2])
    assert (tmp_path / names[2]).read_bytes() == (CHECKOUT / names[2]).read_bytes()
