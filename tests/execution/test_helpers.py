"""Short jobs run in threads of the calling process."""

import os
import threading

import pytest

import atlas
from atlas.errors import InputError
from atlas.execution import cluster
from atlas.execution.resources import suits_threads
from atlas.execution.tasks import Task
from tests.execution import toy_tasks as toy
from tests.execution.small_build import SETTINGS, release_digests

MEETING = threading.Barrier(2, timeout=60)


def meet(_name):
    MEETING.wait()
    return {"pid": os.getpid()}


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(cluster, "available_cores", lambda: 2)


@pytest.fixture
def runner(tmp_path):
    with cluster.open_runner(tmp_path, device="cpu", worker_memory=1, core_seconds=1) as runner:
        yield runner


def test_tasks_run_side_by_side_in_this_process(runner):
    assert [result["pid"] for result in runner.compute([Task(meet, n) for n in range(4)])] == [
        os.getpid()
    ] * 4


def test_each_task_waits_for_those_that_it_needs(runner):
    assert runner.compute([toy.rounds(3)[-1]])[0]["value"][0] == 39


def test_an_error_reaches_the_caller(runner):
    with pytest.raises(InputError, match="first problem"):
        runner.compute([Task(toy.refuse), *toy.rounds(2)])


def test_long_jobs_get_processes_and_the_more_cores_the_sooner():
    assert suits_threads(20, 2) and not suits_threads(600, 2)
    assert suits_threads(5, 64) and not suits_threads(20, 64)


def test_a_short_build_starts_no_process_and_gives_the_same_release(
    cohort_of_two, plain_release, tmp_path, monkeypatch
):
    monkeypatch.delattr(cluster.local, "launch_nannies")
    atlas.build(cohort_of_two, tmp_path, device="cpu", settings=SETTINGS)
    assert release_digests(tmp_path) == plain_release
