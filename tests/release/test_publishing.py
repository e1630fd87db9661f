"""Replacing, packaging and verifying releases."""

import json
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.execution.cluster import open_runner
from atlas.execution.progress import Progress
from atlas.pipeline.release_writing import publish
from atlas.pipeline.work.finished import Finished
from atlas.release.reader import Release
from atlas.release.staging import recover, staged
from tests.release.reading import contents

T2W = "tpl-phantom/cohort-32/tpl-phantom_cohort-32_T2w.nii.gz"


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def release(target, files, notes=None):
    with staged(target, (notes if notes is not None else []).append) as root:
        for name, text in files.items():
            (root / name).write_text(text)


def test_a_release_is_rewritten_only_if_damaged_or_outdated(built, tmp_path):
    folder = shutil.copytree(built, tmp_path / "elsewhere")
    finished, before = Finished.open(folder), contents(built / "release")
    model = Release.open(built).model
    page, inode = {"report.html": before["report.html"]}, (folder / "release").stat().st_ino
    with open_runner(folder / "work", workers=1) as runner:
        assert publish(runner, finished, model, page, Progress()).stat().st_ino == inode
        (folder / "release" / T2W).unlink()
        assert contents(publish(runner, finished, model, page, Progress())) == before
        inode = (folder / "release").stat().st_ino
        assert (
            publish(runner, replace(finished, key="another build"), model, page, Progress()).stat().st_ino
            != inode
        )


def test_replacement_deletes_only_what_a_build_wrote(tmp_path):
    target, notes = tmp_path / "release", []
    release(target, {"stale": "1", "edited": "1", "same": "1"})
    (target / "notes").mkdir()
    for name in ("edited", "notes/mine", "taken"):
        (target / name).write_text("by the user")
    release(target, {"edited": "2", "same": "1", "taken": "2"}, notes)
    assert {name: text for name, text in contents(tmp_path).items() if "SHA256" not in name} == {
        "release/edited": b"2",
        "release/same": b"1",
        "release/taken": b"2",
        "release/notes/mine": b"by the user",
        "release-kept-1/edited": b"by the user",
        "release-kept-1/taken": b"by the user",
    }
    assert "release-kept-1" in notes[0]


def test_a_folder_of_the_user_s_that_is_called_release_loses_nothing(tmp_path):
    (tmp_path / "disk").mkdir()
    (tmp_path / "release").symlink_to(tmp_path / "disk")
    (tmp_path / "disk/SHA256SUMS").write_text("mine")
    release(tmp_path / "release", {"a": "1"})
    assert (tmp_path / "release").is_symlink()
    assert (tmp_path / "disk/a").read_text() == "1"
    assert (tmp_path / "disk-kept-1/SHA256SUMS").read_text() == "mine"


def test_a_failure_leaves_the_earlier_release(tmp_path):
    release(tmp_path / "release", {"a": "1"})
    before = contents(tmp_path)
    with pytest.raises(FileNotFoundError):
        release(tmp_path / "release", {"a": "2", "no/folder": "2"})
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("renames", "content"), [(0, "old"), (1, "old"), (2, "new")])
def test_a_process_that_dies_while_replacing_leaves_a_whole_release(tmp_path, renames, content):
    script = f"""
import itertools, os, pathlib, sys
from atlas.release.staging import staged
count, rename = itertools.count(), pathlib.Path.rename
pathlib.Path.rename = lambda *paths: os._exit(9) if next(count) == {renames} else rename(*paths)
with staged(pathlib.Path(sys.argv[1]), print) as root:
    (root / "a").write_text("new")
"""
    release(tmp_path / "release", {"a": "old"})
    (tmp_path / "release/mine").write_text("mine")
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "release"]).returncode == 9
    recover(tmp_path / "release", print)
    assert set(contents(tmp_path)) == {"release/a", "release/mine", "release/SHA256SUMS"}
    assert (tmp_path / "release/a").read_text() == content


def test_verify_names_every_missing_and_changed_file(copy):
    (copy / "notes.txt").touch()
    assert atlas.verify(copy) == ["notes.txt"]
    assert run("verify", copy).exit_code == 0
    (copy / "LICENSE").unlink()
    (copy / "model/model.json").write_text("{")
    (copy / T2W).write_bytes((copy / T2W).read_bytes()[:-1] + b"x")
    result = run("verify", copy)
    assert result.exit_code == 2
    assert result.stderr.splitlines() == [
        "error: LICENSE is missing or cannot be read.",
        "error: model/model.json has changed.",
        f"error: {T2W} has changed.",
    ]


@pytest.mark.parametrize(
    "damage",
    [lambda lines: lines[:-1], lambda lines: [*lines, "0" * 64 + "  ../outside"], lambda lines: ["text"]],
)
def test_a_damaged_list_of_checksums_is_noticed(copy, damage):
    (copy / "SHA256SUMS").write_text("\n".join(damage((copy / "SHA256SUMS").read_text().splitlines())))
    with pytest.raises(atlas.InputError, match="SHA256SUMS"):
        atlas.verify(copy)


def test_a_newer_format_asks_for_an_upgrade(copy, cohort, tmp_path):
    (copy / "model/model.json").write_text('{"format_version": 99, "layout": "unknown"}')
    out = ("--out", tmp_path / "out")
    for arguments in (
        ("verify", copy),
        ("sample", copy, "--age", 32, *out),
        ("register", copy, cohort.path("phantom001"), *out),
        ("release", copy, "--version", 1, *out),
    ):
        result = run(*arguments)
        assert (result.exit_code, "Upgrade" in result.stderr) == (2, True)


def test_an_archive_is_reproducible_and_verifies(built, copy, tmp_path):
    (copy / "private notes.txt").touch()
    (copy / "README.md").chmod(0o400)
    results = [
        run("release", source, "--version", "1.0", "--out", tmp_path / out)
        for source, out in ((built, "a"), (copy, "b"), (copy, "a"))
    ]
    first, second, again = (Path(result.stdout.strip()) for result in results)
    assert first == again == tmp_path / "a/tpl-phantom_1.0.zip"
    assert first.read_bytes() == second.read_bytes()
    assert "private notes.txt" in results[1].stderr
    assert atlas.verify(first) == []
    shutil.unpack_archive(first, tmp_path)
    unpacked = tmp_path / "tpl-phantom_1.0"
    subprocess.run(["sha256sum", "--check", "--quiet", "SHA256SUMS"], cwd=unpacked, check=True)
    assert 'version: "1.0"' in (unpacked / "CITATION.cff").read_text()
    record = atlas.sample(unpacked, tmp_path / "sampled", age=32) / "sample.json"
    assert json.loads(record.read_text())["atlas_version"] == "1.0"


def test_verify_names_the_damaged_member_of_an_archive(built, tmp_path):
    path = atlas.package(built, tmp_path, version="1", note=print)
    content = bytearray(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        content[archive.getinfo(f"{path.stem}/{T2W}").header_offset + 1000] ^= 1
    path.write_bytes(content)
    with pytest.raises(atlas.InputError, match=T2W):
        atlas.verify(path)
    path.write_bytes(content[:5000])
    with pytest.raises(atlas.InputError, match="truncated"):
        atlas.verify(path)


def test_packaging_refuses_to_change_a_version_or_to_spread_damage(copy, single, tmp_path):
    other = atlas.package(single, tmp_path / "out", version="1", note=print)
    other.rename(other.with_name("tpl-phantom_1.zip"))
    before = contents(tmp_path / "out")
    for version, message in (("1", "other content"), ("../2", "file's name")):
        with pytest.raises(atlas.InputError, match=message):
            atlas.package(copy, tmp_path / "out", version=version)
    (copy / T2W).unlink()
    with pytest.raises(atlas.InputError, match=T2W):
        atlas.package(copy, tmp_path / "out", version="2")
    assert contents(tmp_path / "out") == before
