"""Whole builds that are cut short, changed or moved end in the same release as one that was left alone."""

import random
import shutil
import signal
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.commands.ownership import RECORD
from atlas.phantom.cohort import write_cohort
from benchmarks import interruptions
from benchmarks.interruptions import Build, release_digests
from tests.execution.real_cluster import dask_scheduler, dask_worker
from tests.execution.toy_tasks import Recorder

SETTINGS = {"ages": [33, 35, 37], "rounds": 2}


def build(table, out, progress=None, **settings):
    """The stored tasks that had to run."""
    progress = progress or Recorder()
    atlas.build(table, out, settings=SETTINGS | settings, workers=1, progress=progress)
    return stored(progress.done)


def stored(tasks):
    return [task for task in tasks if task.stage != "Writing the release"]


def work_size(out):
    return sum(path.stat().st_size for path in (out / "work").rglob("*.npz"))


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("cohort"), [33, 34.4, 35.5, 37], voxel_size=4).table


@pytest.fixture(scope="module")
def whole(table, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    tasks = build(table, out)
    return SimpleNamespace(out=out, keys=[task.key for task in tasks], release=release_digests(out))


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole.out, tmp_path / "copy")


class Interrupter(Recorder):
    def __init__(self, count):
        super().__init__()
        self.count = count

    def advance(self, task):
        super().advance(task)
        if len(self.done) == self.count:
            raise KeyboardInterrupt


def test_no_task_is_repeated_however_often_a_build_is_interrupted(table, whole, tmp_path):
    done = []
    while len(done) < len(whole.keys):
        with pytest.raises(KeyboardInterrupt):
            build(table, tmp_path, progress := Interrupter(min(7, len(whole.keys) - len(done))))
        done += progress.done
    assert build(table, tmp_path) == []
    assert sorted(task.key for task in done) == sorted(whole.keys)
    assert release_digests(tmp_path) == whole.release


def test_moving_the_scans_and_the_build_redoes_nothing(table, copy, tmp_path):
    moved = shutil.copytree(table.parent, tmp_path / "moved", copy_function=shutil.copy) / table.name
    assert build(moved, copy) == []


def test_more_rounds_continue_from_the_last_in_no_more_space(table, whole, tmp_path):
    build(table, tmp_path, rounds=1)
    before = work_size(tmp_path)
    stages = Counter(task.stage for task in build(table, tmp_path))
    assert (stages["Registering"], stages["Aligning to one scan"]) == (4, 0)
    assert release_digests(tmp_path) == whole.release
    assert work_size(tmp_path) == work_size(whole.out) < 1.05 * before


def test_damaged_work_files_are_redone(table, whole, copy):
    results = Build(table, copy).results()
    for path in results[::3]:
        path.write_bytes(path.read_bytes()[:-10])
    results[1].unlink()
    shutil.rmtree(copy / "release")
    assert build(table, copy)
    assert release_digests(copy) == whole.release


@pytest.mark.slow
def test_a_changed_scan_or_setting_is_never_reused(table, whole, copy, tmp_path):
    table = shutil.copytree(table.parent, tmp_path / "changed") / table.name
    path = next(table.parent.rglob("*002*T2w*"))
    image = nibabel.load(path)
    nibabel.save(nibabel.Nifti1Image(np.sqrt(np.abs(image.get_fdata())), image.affine), path)
    (copy / "notes.txt").write_text("mine")
    assert [task.label for task in build(table, copy) if task.inputs] == ["scan phantom002"]
    after_scan = release_digests(copy)
    stages = {task.stage for task in build(table, copy, **{"registration.bending": 5})}
    assert "Registering" in stages and "Aligning to one scan" not in stages
    build(table, tmp_path / "fresh", **{"registration.bending": 5})
    assert whole.release != after_scan != release_digests(copy) == release_digests(tmp_path / "fresh")
    assert work_size(copy) == work_size(tmp_path / "fresh")
    assert (copy / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("place", ["work/results-v1", ".release-new-by-atlas"])
def test_a_full_disk_is_explained_and_spares_the_earlier_release(table, whole, copy, monkeypatch, place):
    """The kernel's own "no space left", from writing to /dev/full."""
    with_name = Path.with_name

    def onto_full_disk(path, name):
        if name.startswith(".tmp-") and path.is_relative_to(copy / place):
            with_name(path, name).symlink_to("/dev/full")
        return with_name(path, name)

    command = ["build", str(table), "--out", str(copy), *interruptions.SETTINGS, "--workers", "1"]
    with monkeypatch.context() as patch:
        patch.setattr(Path, "with_name", onto_full_disk)
        result = CliRunner().invoke(app, [*command, "--set", "template.sharpen=true"])
    assert result.exit_code == 1 and "quota is full" in result.stderr
    assert release_digests(copy) == whole.release
    assert not list(copy.rglob(".tmp-*"))
    assert CliRunner().invoke(app, command).exit_code == 0
    assert release_digests(copy) == whole.release


@pytest.mark.slow
def test_killing_the_command_again_and_again_loses_nothing(table, whole, tmp_path):
    run, moments = Build(table, tmp_path), random.Random(1)
    for phase, ending in [
        ("Preparing", signal.SIGKILL),
        ("Round 1", signal.SIGTERM),
        ("Round 2", signal.SIGKILL),
        ("Release", signal.SIGKILL),
    ]:
        status = interruptions.kill(run, moments.uniform(0, 0.05), phase, ending)
        assert status == (-9 if ending == signal.SIGKILL else 1)
        assert "Traceback" not in run.messages() and run.survivors() == []
    assert run.run("--workers", "3") == 0
    assert release_digests(tmp_path) == whole.release
    assert list(tmp_path.rglob(".*-*")) == [tmp_path / RECORD]


@pytest.mark.slow
def test_a_build_outlives_a_killed_worker(table, whole, tmp_path):
    run = Build(table, tmp_path)
    assert interruptions.kill_worker(run) == 0
    assert release_digests(tmp_path) == whole.release and run.survivors() == []


@pytest.mark.slow
def test_a_build_on_a_dask_cluster_whose_workers_change(table, whole, tmp_path):
    run = Build(table, tmp_path / "out")
    with dask_scheduler(tmp_path) as (address, _):
        with dask_worker(address):
            process = run.start("--scheduler", address)
            run.wait_for(process, "Round 1")
        with dask_worker(address, "--nthreads", 2):
            assert process.wait(120) == 0, run.messages()
    assert release_digests(run.out) == whole.release
