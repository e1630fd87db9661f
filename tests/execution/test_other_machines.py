"""Workers as macOS and Windows start them, and under the limits of a cluster's job."""

import json
import subprocess
import sys

import pytest

from atlas.execution import nannies
from atlas.execution.cluster import open_runner
from atlas.execution.tasks import Task
from tests.execution import toy_tasks as toy
from tests.execution.processes import python
from tests.execution.small_build import arguments, release_digests

needs_limits = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such limit")
LIMIT = "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, ({}, {}))\n"


def run(program, *words):
    with python("-c", program, *words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        output, errors = process.communicate(timeout=600)
    assert process.returncode == 0 and "distributed." not in errors, errors
    return output


@pytest.mark.parametrize("system", ["darwin", "win32"])
def test_only_linux_forks(monkeypatch, system):
    monkeypatch.setattr(sys, "platform", system)
    assert nannies._start_method([]) == "spawn"


def test_spawned_workers_do_not_inherit_the_pipe_that_a_thread_is_reading(monkeypatch):
    monkeypatch.setenv("ATLAS_START_METHOD", "spawn")
    with open_runner(None, workers=2, device="cpu") as runner:
        assert runner.run([Task(toy.origin)]) == [("SpawnProcess", False)]


@pytest.mark.slow
@needs_limits
def test_a_build_in_a_job_with_a_long_tmpdir_few_files_and_no_home(
    cohort_of_two, plain_release, tmp_path, monkeypatch
):
    scratch = tmp_path / "job".ljust(150 - len(str(tmp_path)) - 1, "0")
    scratch.mkdir()
    (tmp_path / "home").touch()  # a file, so that not even root can write below it
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    command = LIMIT.format(256, 256) + "from atlas.cli.main import main; main()"
    run(command, *arguments(cohort_of_two, tmp_path / "out", "--workers", 2, "--device", "cpu"))
    assert release_digests(tmp_path / "out") == plain_release
    assert not list(scratch.glob("atlas-*"))


@pytest.mark.slow
@needs_limits
@pytest.mark.parametrize(("hard", "count"), [(256, 8), (100, 3)])
def test_workers_fit_the_limit_on_open_files_which_is_raised_if_it_can_be(tmp_path, hard, count):
    """Eight workers need over 80 files."""
    program = f"""
import json
from atlas.execution.cluster import open_runner
from tests.execution.toy_tasks import *
with open_runner(None, workers=8, device="cpu", progress=(recorder := Recorder())) as runner:
    met = runner.compute(meeting(Path({str(tmp_path / "room")!r}), {count}, tasks=8))
    print(json.dumps([len({{result["pid"] for result in met}}), recorder.notes]))
"""
    found, notes = json.loads(run(LIMIT.format(64, hard) + program))
    assert found == count
    assert ["allows 3 of the 8 workers" in note for note in notes] == [True] * (count < 8)
