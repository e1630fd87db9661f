"""Builds through the job queues, whose commands are stand-ins. dask and the workers are real."""

import os
import re
import shlex
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dask
import psutil
import pytest

from atlas.errors import InputError
from atlas.execution import queues, scheduler
from atlas.execution.allocator import allocator_environment
from atlas.execution.cluster import open_runner
from atlas.execution.job_scripts import job_options
from atlas.execution.settings import ClusterSettings, TlsSettings
from atlas.execution.tasks import Task
from tests.execution import stand_in_queue
from tests.execution.processes import CHECKOUT, descendants, is_alive, listening, python
from tests.execution.small_build import build, release_digests
from tests.execution.toy_tasks import environment, meeting, wait_until

HOST = "127.0.0.1"
LOOPBACK = next(name for name, found in psutil.net_if_addrs().items() if HOST in {a.address for a in found})
PROLOGUE = [f'export PYTHONPATH="$(echo {shlex.quote(str(CHECKOUT))})":$PYTHONPATH']


@pytest.fixture
def queue(tmp_path, monkeypatch):
    """The folder of the stand-ins, which are on the PATH. No job may be left at the end."""
    folder = tmp_path / "queue"
    folder.mkdir()
    stand_in_queue.install(folder)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    yield folder
    try:
        wait_until(lambda: not any(map(is_alive, processes(folder))), 10)
    finally:
        for process in processes(folder):
            process.kill()


def jobs(queue):
    return [int(path.stem) for path in queue.glob("*.job")]


def processes(queue):
    found = []
    for job in jobs(queue):
        with suppress(psutil.NoSuchProcess):
            found += [psutil.Process(job), *descendants(job)]
    return found


HEADERS = {
    "slurm": ("#SBATCH", "-p long|-A brains|-n 1|--cpus-per-task=4|--mem=8G|-t 02:30:00|extra = 1"),
    "pbs": ("#PBS", "-q long|-A brains|-l select=1:ncpus=4:mem=8192MB|-l walltime=02:30:00|extra = 1"),
    "sge": ("#$", "-q long|-P brains|-pe smp 4|-l mem_free=2048M|-l h_rt=02:30:00|-S /bin/bash|extra = 1"),
    "lsf": ("#BSUB", '-q long|-P "brains"|-n 4|-R "span[hosts=1]"|-M 8589935|-W 150|extra = 1'),
    "htcondor": (
        "",
        "accounting_group = brains|MY.DaskWorkerCores = 4|MY.DaskWorkerMemory = 8589934592|extra = 1",
    ),
}


@pytest.mark.parametrize("kind", HEADERS)
def test_the_job_script_follows_the_recipe_and_a_refusal_is_passed_on(cohort_of_two, tmp_path, queue, kind):
    (queue / "refuse").touch()
    recipe = {"account": "brains", "walltime": "02:30:00", "cores": 4, "memory": 8, "jobs": 1}
    recipe |= {"directives": ["extra = 1"], "prologue": ["module load python"]}
    recipe |= {} if kind == "htcondor" else {"partition": "long"}
    result = build(cohort_of_two, tmp_path / "my work", queue=kind, host=HOST, **recipe)
    assert result.exit_code == 1 and "The queue refused a job" in result.stderr
    assert "Invalid account" in result.stderr or kind == "lsf"
    assert "module load python" in (tmp_path / "my work/work/queue/refused.sh").read_text()
    script, (prefix, lines) = (queue / "refused").read_text(), HEADERS[kind]
    assert {f"{prefix} {line}".strip() for line in lines.split("|")} <= set(script.splitlines())
    for part in (
        "module load python",
        f"tls://{HOST}:",
        "--nthreads 1",
        "--nworkers 4",
        "my work/work/queue",
    ):
        assert part in script


def test_a_sites_settings_fill_in_for_the_recipes(cohort_of_two, tmp_path, queue):
    (queue / "refuse").touch()
    site = {"interface": "ib0", "scheduler-options": {"host": HOST}, "queue": "all.q"}
    site |= {"resource-spec": "h_vmem=4G", "job-extra-directives": ["-pe threads 2"]}
    with dask.config.set({f"jobqueue.sge.{key}": value for key, value in site.items()}):
        build(cohort_of_two, tmp_path, queue="sge", cores=2, jobs=1)
    script = (queue / "refused").read_text()
    assert all(part in script for part in ("--interface ib0", "-q all.q", "h_vmem=4G", "-pe threads 2"))
    assert not any(part in script for part in ("--host", "mem_free", "-pe smp"))


@pytest.mark.parametrize(
    ("recipe", "status", "messages"),
    [
        ({"queue": "slurm"}, 2, ["Set cluster.host"]),
        ({"queue": "pbs", "host": HOST}, 2, ["qsub is not on the PATH"]),
        ({"queue": "htcondor", "partition": "a", "directives": ["-x"]}, 2, ["no partitions", "KEY = VALUE"]),
        ({"queue": "slurm", "interface": "ib9"}, 1, ["Cannot start a dask scheduler on ib9", LOOPBACK]),
    ],
)
def test_a_queue_that_cannot_work_is_refused(
    cohort_of_two, tmp_path, queue, monkeypatch, recipe, status, messages
):
    monkeypatch.setenv("PATH", str(queue))
    (queue / "qsub").unlink()
    result = build(cohort_of_two, tmp_path, **recipe)
    assert result.exit_code == status and all(message in result.stderr for message in messages)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "recipe", "site"),
    [
        ("sge", {"host": HOST, "cores": 2}, {}),
        ("lsf", {}, {"jobqueue.lsf.interface": LOOPBACK}),
        ("htcondor", {"host": HOST}, {}),
        ("pbs", {"interface": LOOPBACK}, {}),
    ],
)
def test_a_whole_build(cohort_of_two, plain_release, tmp_path, queue, kind, recipe, site):
    with dask.config.set(site):
        result = build(cohort_of_two, tmp_path / "it's out", queue=kind, jobs=1, prologue=PROLOGUE, **recipe)
    assert result.exit_code == 0 and len(jobs(queue)) == 1
    assert (queue / "log").read_text().count("Registered to") == recipe.get("cores", 1)
    assert release_digests(tmp_path / "it's out") == plain_release


@pytest.mark.slow
def test_a_job_on_a_frozen_node_is_replaced(cohort_of_two, plain_release, tmp_path, queue, monkeypatch):
    monkeypatch.setitem(scheduler.CONFIG, "distributed.scheduler.worker-ttl", "5s")
    monkeypatch.setitem(scheduler.CONFIG, "distributed.comm.timeouts.connect", "5s")
    monkeypatch.setitem(scheduler.CONFIG, "distributed.deploy.lost-worker-timeout", "100ms")

    def freeze():
        wait_until(lambda: list(tmp_path.glob("work/results-v1/[0-9a-f]*.npz")))
        os.killpg(jobs(queue)[0], signal.SIGSTOP)

    with ThreadPoolExecutor() as threads:
        frozen = threads.submit(freeze)
        result = build(cohort_of_two, tmp_path, queue="slurm", host=HOST, jobs=1, prologue=PROLOGUE)
        frozen.result()
    assert result.exit_code == 0 and len(jobs(queue)) > 1
    assert release_digests(tmp_path) == plain_release


@pytest.mark.slow
def test_jobs_of_two_cores_are_started_replaced_and_cancelled(tmp_path, queue, monkeypatch):
    monkeypatch.setitem(scheduler.CONFIG, "distributed.deploy.lost-worker-timeout", "100ms")
    settings = ClusterSettings(queue="slurm", host=HOST, jobs=1, cores=2, prologue=PROLOGUE)
    with open_runner(tmp_path / "work", cluster=settings) as runner:
        workers = [psutil.Process(result["pid"]) for result in runner.compute(meeting(tmp_path / "first", 2))]
        assert {address.ip for address in listening([psutil.Process(), *processes(queue)])} == {HOST}
        assert allocator_environment().items() <= runner.compute([Task(environment)])[0].items()
        subprocess.run(["scancel", str(jobs(queue)[0])], check=True)
        workers += [psutil.Process(met["pid"]) for met in runner.compute(meeting(tmp_path / "later", 2))]
    assert len(set(workers)) == 4 and len(jobs(queue)) == 2
    assert not list(tmp_path.rglob("*.pem"))


@pytest.mark.slow
def test_a_job_ends_when_the_command_is_killed(tmp_path, queue):
    code = (
        "from atlas.execution.cluster import ClusterSettings, open_runner\n"
        "from tests.execution.toy_tasks import *\n"
        f"settings = ClusterSettings(queue='slurm', host={HOST!r}, jobs=1)\n"
        "with open_runner('work', cluster=settings) as runner:\n"
        "    runner.compute(meeting(Path.cwd() / 'room', 2))\n"
    )
    with python("-c", code, cwd=tmp_path) as command:
        wait_until(lambda: list(tmp_path.glob("room/*")))
        started = processes(queue)
        command.kill()
        wait_until(lambda: not any(map(is_alive, started)), 50)


ODD = "it's`touch ran`$(touch ran)#1"


@pytest.mark.parametrize("kind", HEADERS)
def test_paths_and_names_reach_the_worker_as_typed(tmp_path, monkeypatch, kind):
    """The script runs with a stand-in for Python, which prints its arguments."""
    (folder := tmp_path / ODD.replace(" ", "${IFS}")).mkdir()
    (folder / "python").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (folder / "python").chmod(0o755)
    monkeypatch.setattr("sys.executable", str(folder / "python"))
    tls = TlsSettings(ca=folder / "ca.pem", certificate=folder / "own.pem")
    for interface in (None, ODD):
        settings = ClusterSettings(queue=kind, interface=interface)
        options = job_options(settings, 2**30, tls, folder, HOST)
        script = queues._job_class(settings)(f"tls://{HOST}:1", name="a", **options).job_script()
        command = stand_in_queue.condor_command(script) if kind == "htcondor" else ["bash", "-c", script]
        words = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
        assert {str(tls.ca), interface or HOST} <= set(words) and not (tmp_path / "ran").exists()
        assert not re.search("(?m)^(#|LogDirectory).*touch", script)


def test_text_that_a_job_scripts_header_cannot_hold_is_refused(queue, tmp_path):
    faults = {"partition": "long\ntouch ran", "account": "a --exclusive", "directives": ["-N 1\ntouch ran"]}
    with pytest.raises(InputError, match=r"(?s)cluster\.partition.*cluster\.account.*cluster\.directives"):
        queues.check_queue(ClusterSettings(queue="slurm", host=HOST, **faults))
    queues.check_queue(ClusterSettings(queue="sge", host=HOST, partition="*.q@node-1,all.q", account="a_b"))
    queues.check_queue(ClusterSettings(queue="lsf", host=HOST, partition="short", account="my project"))
    tls = TlsSettings(ca=tmp_path / "a\nb/ca.pem", certificate=tmp_path / "own.pem")
    with pytest.raises(InputError, match="line break"):
        job_options(ClusterSettings(queue="htcondor"), 2**30, tls, tmp_path, HOST)
