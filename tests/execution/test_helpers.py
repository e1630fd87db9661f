"""Short jobs run in the calling process and in helper processes, without dask."""

import os
import signal
import sys

import psutil
import pytest

import atlas
from atlas.errors import InputError
from atlas.execution import cluster, helpers
from atlas.execution.processes import spare_helper
from atlas.execution.tasks import Task
from tests.execution import toy_tasks as toy
from tests.execution.processes import is_alive, python
from tests.execution.small_build import SETTINGS, release_digests


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(cluster, "available_cores", lambda: 2)


@pytest.fixture
def progress():
    return toy.Recorder()


@pytest.fixture
def runner(tmp_path, progress):
    options = {"device": "cpu", "worker_memory": 1, "core_seconds": 1, "progress": progress}
    with cluster.open_runner(tmp_path / "work", **options) as runner:
        yield runner


def beside(folder, function, *args):
    """Two tasks. The first keeps this process busy until the helper has begun the second."""
    return [Task(toy.meet, folder, 2, "first", cost=2), Task(toy.after_meeting, folder, function, *args)]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "meeting").mkdir()
    return tmp_path / "meeting"


def test_tasks_run_side_by_side_and_the_helper_ends_with_the_job(tmp_path):
    with cluster.open_runner(tmp_path / "work", device="cpu", worker_memory=1, core_seconds=1) as runner:
        pids = {result["pid"] for result in runner.compute(toy.meeting(tmp_path / "meeting", 2, 4))}
    (other,) = pids - {os.getpid()}
    assert os.getpid() in pids and not psutil.pid_exists(other)


def test_each_task_waits_for_those_that_it_needs(runner, folder):
    runner.run(beside(folder, toy.say, "what a helper prints does not disturb its replies"))
    assert runner.compute([toy.rounds(3)[-1]])[0]["value"][0] == 39


def test_an_error_in_a_helper_reaches_the_caller(runner, folder, progress):
    with pytest.raises(InputError, match="first problem"):
        runner.compute(beside(folder, toy.refuse))
    assert not progress.notes


@pytest.mark.parametrize("ending", [toy.KILL, *([signal.SIGSTOP] if sys.platform != "win32" else [])])
def test_the_task_of_a_dead_or_frozen_helper_is_redone(runner, folder, progress, ending, monkeypatch):
    monkeypatch.setattr(helpers, "_WATCH_INTERVAL", 0.1)
    flag = folder.parent / "flag"
    assert runner.compute(beside(folder, toy.die_once, flag, ending))[1]["value"][0] == 1
    assert int(flag.read_text()) != os.getpid()
    assert ["its worker died" in note for note in progress.notes] == [True]
    assert runner.compute([toy.rounds(3)[-1]])[0]["value"][0] == 39


def test_a_busy_helper_ends_with_a_killed_caller(tmp_path):
    script = """
import pathlib, sys
from atlas.execution import cluster
from tests.execution import toy_tasks as toy
cluster.available_cores, folder = lambda: 2, pathlib.Path(sys.argv[1])
with cluster.open_runner(folder / "work", device="cpu", worker_memory=1, core_seconds=1) as runner:
    runner.compute(toy.meeting(folder / "meeting", 3))
"""
    with python("-c", script, tmp_path) as caller:
        toy.wait_until(lambda: len(list(tmp_path.glob("meeting/*"))) == 2)
        (helper,) = psutil.Process(caller.pid).children()
        caller.kill()
        toy.wait_until(lambda: not is_alive(helper), 20)


def test_a_short_build_starts_no_dask_and_gives_the_same_release(
    cohort_of_two, plain_release, tmp_path, monkeypatch
):
    monkeypatch.delattr(cluster.local, "launch_nannies")
    start = helpers.Helper.__init__
    monkeypatch.setattr(
        helpers.Helper, "__init__", lambda self, *args: (start(self, *args), self.reply.result())[0]
    )
    atlas.build(cohort_of_two, tmp_path, device="cpu", settings=SETTINGS)
    assert release_digests(tmp_path) == plain_release


@pytest.mark.parametrize("core_seconds, is_used", [(1, True), (1e6, False)])
def test_a_spare_helper_serves_a_short_job_and_ends_before_a_long_one(tmp_path, core_seconds, is_used):
    before, options = set(psutil.Process().children()), {"device": "cpu", "worker_memory": 1}
    with spare_helper("json"):
        (spare,) = set(psutil.Process().children()) - before
        with cluster.open_runner(
            tmp_path / "work", core_seconds=core_seconds, modules=["json"], **options
        ) as runner:
            assert is_alive(spare) == is_used
            if is_used:
                results = runner.compute(toy.meeting(tmp_path / "meeting", 2))
                assert {result["pid"] for result in results} == {os.getpid(), spare.pid}


def test_a_spare_helper_ends_with_a_command_that_fails():
    before = set(psutil.Process().children())
    with pytest.raises(InputError), spare_helper("json"):
        (spare,) = set(psutil.Process().children()) - before
        raise InputError("bad input")
    assert not is_alive(spare)
