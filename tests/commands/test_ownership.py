"""No command replaces a file that atlas did not write, and none leaves its own earlier results behind."""

import shutil
from itertools import pairwise
from types import SimpleNamespace

import pytest

import atlas
from atlas.commands.ownership import RECORD, Outputs
from atlas.phantom.cohort import write_cohort
from tests.execution.processes import python
from tests.execution.small_build import SETTINGS

# By command: one of its outputs, and one that only its first run below writes.
FILES = {
    "build": ("report.html", None),
    "register": ("mask.nii.gz", "label-Cortex_probseg.nii.gz"),
    "table": ("phantom001/mask.nii.gz", "phantom002/result.json"),
    "pair": ("warped.nii.gz", "dseg.nii.gz"),
    "sample": ("mask.nii.gz", "growth.nii.gz"),
    "series": ("volumes.tsv", "between/age-34.5_T2w.nii.gz"),
    "export": ("scans.tsv", "phantom001_warped-dseg.nii.gz"),
}
# Versions up to 0.2.0 kept no record. These are their commands, and the outputs that have been added since.
UNRECORDED = ("build", "register", "table", "pair", "sample", "series", "export")
ADDED = {
    "register": ("means.tsv", "known.nii.gz"),
    "table": ("**/means.tsv", "*/known.nii.gz", "origin.json"),
}
EARLIER = [(command, True) for command in FILES] + [(command, False) for command in UNRECORDED]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    table = write_cohort(folder, [34, 36], voxel_size=6).table
    rows = [line.split("\t") for line in table.read_text().splitlines()]
    (folder / "one.tsv").write_text("\n".join(map("\t".join, rows[:2])))
    (folder / "unlabelled.tsv").write_text("\n".join("\t".join(row[:-1]) for row in rows))
    assert rows[0][-1] == "dseg"
    plain = atlas.build(folder / "unlabelled.tsv", folder / "plain", settings=SETTINGS, workers=1)
    a, b = (scan["files"] for scan in atlas.check(table)["scans"])
    study = SimpleNamespace(folder=folder, table=table, plain=plain, a=a, b=b)
    for command in FILES:
        run(study, command, folder / command, first=True)
    return study


def run(study, command, out, first=False):
    built, table, a, b = study.folder / "build", study.table, study.a["T2w"], study.b["T2w"]
    return {
        "build": lambda: atlas.build(table, out, settings=SETTINGS, workers=1),
        "register": lambda: atlas.register(built if first else study.plain, a, out, age=34, pose="headers"),
        "table": lambda: atlas.register(built, table if first else study.folder / "one.tsv", out),
        "pair": lambda: atlas.pair(a, b, out, labels=study.b["dseg"] if first else None, pose="headers"),
        "sample": lambda: atlas.sample(built, out, age=35, to_age=36 if first else None),
        "series": lambda: atlas.time_series(
            table, out, ages=[34.5 if first else 35], settings={"resolution": 9}
        ),
        "export": lambda: atlas.export(built, out, warped=first, jacobians=first, workers=1),
    }[command]()


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def visible(folder):
    return {
        name
        for name in contents(folder)
        if not name.startswith((".", "work/", "release/")) and "/." not in name
    }


@pytest.mark.parametrize("command", FILES)
def test_every_output_is_claimed(study, command):
    """A file that a command writes without listing it would be unprotected."""
    folder, kind = study.folder / command, {"table": "register TABLE"}.get(command, command)
    places = {"": kind} | (
        {"phantom001/": "register", "phantom002/": "register"} if command == "table" else {}
    )
    claimed = {
        place + name for place, own in places.items() for name in Outputs(own, folder / place, ()).check()
    }
    assert claimed == visible(folder)


@pytest.mark.parametrize("command", FILES)
def test_a_users_file_of_an_outputs_name_is_refused_and_nothing_is_written(study, tmp_path, command):
    (theirs := tmp_path / FILES[command][0]).parent.mkdir(exist_ok=True)
    theirs.write_text("a week's work")
    with pytest.raises(atlas.InputError, match=f"not written by atlas: {theirs.name}"):
        run(study, command, tmp_path)
    assert contents(tmp_path) == {FILES[command][0]: b"a week's work"}


@pytest.mark.parametrize("command", FILES)
def test_a_result_that_was_edited_is_the_users(study, tmp_path, command):
    out = shutil.copytree(study.folder / command, tmp_path / "out")
    (out / FILES[command][0]).write_text("corrected")
    before = contents(out)
    with pytest.raises(atlas.InputError, match="changed since atlas wrote"):
        run(study, command, out)
    assert contents(out) == before


def earlier_results(study, command, out, recorded):
    shutil.copytree(study.folder / command, out)
    for pattern in () if recorded else (f"**/{RECORD}", *ADDED.get(command, ())):
        for path in out.glob(pattern):
            path.unlink()
    return out


@pytest.mark.parametrize(("command", "recorded"), EARLIER)
def test_another_commands_results_are_refused(study, tmp_path, command, recorded):
    other = dict(pairwise([*FILES, "build"]))[command]
    before = contents(out := earlier_results(study, command, tmp_path / "out", recorded))
    with pytest.raises(atlas.InputError, match="holds the results of `atlas"):
        run(study, other, out)
    assert contents(out) == before


@pytest.mark.parametrize(("command", "recorded"), EARLIER)
def test_earlier_results_are_replaced_or_deleted_and_other_files_stay(study, tmp_path, command, recorded):
    out, (_, stale) = earlier_results(study, command, tmp_path / "out", recorded), FILES[command]
    theirs = {"notes.txt", "label-lesion_probseg.nii.gz", "dseg_manual.nii.gz"}
    for name in theirs:
        (out / name).write_text("mine")
    assert not stale or stale in visible(out)
    run(study, command, out)
    assert stale not in visible(out) and FILES[command][0] in visible(out)
    assert all((out / name).read_text() == "mine" for name in theirs)
    if command == "register":
        assert {name for name in visible(out) if "seg" in name} < theirs


def test_an_earlier_result_that_is_now_an_input_is_not_replaced(study, tmp_path):
    before = contents(out := earlier_results(study, "register", tmp_path / "out", True))
    with pytest.raises(atlas.InputError, match=r"inputs of this run: mask\.nii\.gz"):
        atlas.register(study.plain, study.a["T2w"], out, mask=out / "mask.nii.gz")
    assert contents(out) == before


def test_a_table_registers_again_only_the_scan_whose_file_is_missing(study, tmp_path):
    run(study, "table", tmp_path, first=True)
    before, kept = contents(tmp_path), (tmp_path / "phantom002/result.json").stat().st_ino
    (tmp_path / "phantom001/dseg.nii.gz").unlink()
    run(study, "table", tmp_path, first=True)
    assert contents(tmp_path) == before and (tmp_path / "phantom002/result.json").stat().st_ino == kept


def test_a_failed_run_deletes_nothing_and_a_killed_one_can_be_repeated(tmp_path):
    with Outputs("toy", tmp_path, ["old"]).writing():
        (tmp_path / "old").write_text("old")
    with pytest.raises(ZeroDivisionError), Outputs("toy", tmp_path, ["new"]).writing():
        raise ZeroDivisionError
    assert visible(tmp_path) == {"old"}
    program = """
import os, pathlib
from atlas.commands.ownership import Outputs
with Outputs("toy", pathlib.Path.cwd(), ["new"]).writing():
    pathlib.Path("new").write_text("half")
    os._exit(9)
"""
    with python("-c", program, cwd=tmp_path) as process:
        assert process.wait() == 9
    assert Outputs("toy", tmp_path, ["new"]).check().keys() == {"old", "new"}


def test_apply_replaces_only_its_own_file(study, tmp_path):
    def apply(source, name):
        return atlas.apply(study.folder / "pair", study.b[source], tmp_path / name, to="fixed").read_bytes()

    image, labels = apply("T2w", "out.nii.gz"), apply("dseg", "out.nii.gz")
    assert image != labels
    (tmp_path / "earlier.nii.gz").write_bytes(labels)  # as an earlier version left it
    assert apply("dseg", "earlier.nii.gz") == labels
    shutil.copy(study.a["mask"], tmp_path / "out.nii.gz")
    before = contents(tmp_path)
    with pytest.raises(atlas.InputError, match="would be replaced"):
        apply("dseg", "out.nii.gz")
    assert contents(tmp_path) == before
