"""Short jobs run in the calling process and in a pool of others, under dask's local scheduler."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

import atlas
from atlas.errors import InputError, RunError
from atlas.execution import cluster, pool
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
    """Two tasks. The first keeps this process busy until the worker has begun the second."""
    return [Task(toy.meet, folder, 2, "first", cost=2), Task(toy.after_meeting, folder, function, *args)]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "meeting").mkdir()
    return tmp_path / "meeting"


def test_tasks_run_side_by_side_and_the_worker_ends_with_the_job(tmp_path):
    with cluster.open_runner(tmp_path / "work", device="cpu", worker_memory=1, core_seconds=1) as runner:
        pids = {result["pid"] for result in runner.compute(toy.meeting(tmp_path / "meeting", 2, 4))}
    (other,) = pids - {os.getpid()}
    assert os.getpid() in pids and not psutil.pid_exists(other)


def test_each_task_waits_for_those_that_it_needs(runner, folder):
    runner.run(beside(folder, toy.say, "what a worker prints does not disturb its replies"))
    assert runner.compute([toy.rounds(3)[-1]])[0]["value"][0] == 39


def test_an_error_in_a_worker_reaches_the_caller(runner, folder, progress):
    with pytest.raises(InputError, match="first problem"):
        runner.compute(beside(folder, toy.refuse))
    assert not progress.notes


def test_a_fault_in_a_worker_arrives_with_its_task_and_traceback_and_is_not_tried_again(runner, folder):
    with pytest.raises(ZeroDivisionError, match="In the task") as raised:
        runner.compute(beside(folder, toy.fail_unless_in, os.getpid()))
    assert "fail_unless_in" in str(raised.value.__cause__)


@pytest.mark.parametrize("ending", [toy.KILL, *([signal.SIGSTOP] if sys.platform != "win32" else [])])
def test_the_task_of_a_dead_or_frozen_worker_is_redone(runner, folder, progress, ending, monkeypatch):
    monkeypatch.setattr(pool, "_WATCH_INTERVAL", 0.1)
    flag = folder.parent / "flag"
    assert runner.compute(beside(folder, toy.die_once, flag, ending))[1]["value"][0] == 1
    assert int(flag.read_text()) != os.getpid()
    assert ["its worker died" in note for note in progress.notes] == [True]
    assert runner.compute([toy.rounds(3)[-1]])[0]["value"][0] == 39


def test_a_busy_worker_ends_with_a_killed_caller(tmp_path):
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
        family = psutil.Process(caller.pid).children()
        caller.kill()
        toy.wait_until(lambda: not any(map(is_alive, family)), 20)


def test_a_scan_that_keeps_killing_its_worker_is_named(runner, folder):
    first, _ = beside(folder, toy.die)
    with pytest.raises(RunError, match=r"scan poison.*keeps killing"):
        runner.compute([first, Task(toy.after_meeting, folder, toy.die, label="scan poison")])


def test_a_worker_that_cannot_start_says_why_and_the_run_goes_on(progress):
    options = {"device": "cpu", "worker_memory": 1, "core_seconds": 1, "progress": progress}
    with cluster.open_runner(None, modules=["no_such_module"], **options) as runner:
        toy.wait_until(lambda: progress.notes)
        assert runner.compute([toy.rounds(3)[-1]])[0]["value"][0] == 39
    assert ["cannot start" in note and "no_such_module" in note for note in progress.notes] == [True]


def test_a_worker_that_grows_is_not_restarted(runner, tmp_path):
    pids = set()
    for turn in range(3):
        (folder := tmp_path / str(turn)).mkdir()
        pids.add(runner.run(beside(folder, toy.hoard))[1])
    assert len(pids - {os.getpid()}) == 1


@pytest.mark.parametrize("options", ["core_seconds=1", "workers=2"])
def test_an_unguarded_script_may_have_a_path_in_sys_path_and_a_talkative_start(tmp_path, options):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome to the cluster')")
    (tmp_path / "script.py").write_text(f"""
import pathlib, sys
from atlas.execution import cluster
from tests.execution import toy_tasks as toy
sys.path.append(pathlib.Path.cwd())
cluster.available_cores = lambda: 2
with cluster.open_runner(None, device="cpu", worker_memory=1, {options}) as runner:
    print(len({{result["pid"] for result in runner.compute(toy.meeting(pathlib.Path("room"), 2))}}), "met")
""")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with python("script.py", path=[tmp_path], cwd=tmp_path, **pipes) as process:
        output, errors = process.communicate(timeout=120)
    assert (output.count("2 met"), errors) == (1, "")


def test_a_short_build_starts_no_cluster_and_gives_the_same_release(
    cohort_of_two, plain_release, tmp_path, monkeypatch
):
    monkeypatch.setattr(cluster.local, "launch_nannies", lambda *_: pytest.fail("a cluster starts"))
    sent, start, run_in = [], pool.Pool._start, pool.Pool._run_in
    monkeypatch.setattr(pool.Pool, "_start", lambda *args: ((started := start(*args)).result(), started)[1])
    monkeypatch.setattr(pool.Pool, "_run_in", lambda *args: sent.append(args) or run_in(*args))
    atlas.build(cohort_of_two, tmp_path, device="cpu", settings=SETTINGS)
    assert sent and release_digests(tmp_path) == plain_release
