"""A real `dask scheduler` with separate `dask worker` processes, on loopback."""

import gc
import os
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from distributed import Client

import atlas
from atlas.errors import InputError, RunError
from atlas.execution import scheduler as schedulers
from atlas.execution.cluster import open_runner
from atlas.execution.settings import ClusterSettings, TlsSettings
from atlas.execution.site import check_site, exact_version
from atlas.execution.tasks import Task
from tests.execution.real_cluster import dask_scheduler, dask_worker
from tests.execution.small_build import build, release_digests
from tests.execution.toy_tasks import Recorder, add, meeting, page_faults, rounds, wait_until
from tests.test_interface import first_rows


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with dask_scheduler(tmp_path_factory.mktemp("scheduler")) as (address, _):
        yield address


def compute(folder, tasks, **options):
    with open_runner(folder, **options) as runner:
        return runner.compute(tasks)


@pytest.mark.slow
def test_workers_join_and_leave_mid_run(scheduler, tmp_path):
    room, recorder = tmp_path / "room", Recorder()
    tasks = [*meeting(room, 2, tasks=6), rounds(3)[-1]]
    with ThreadPoolExecutor() as threads:
        run = threads.submit(compute, tmp_path / "work", tasks, scheduler=scheduler, progress=recorder)
        wait_until(lambda: recorder.notes)
        with dask_worker(scheduler) as first:
            wait_until(lambda: (room / str(first.pid)).exists())
        with dask_worker(scheduler) as second, dask_worker(scheduler) as third:
            *met, mean = run.result(90)
    assert "Waiting for workers" in recorder.notes[0]
    assert {result["pid"] for result in met} <= {second.pid, third.pid}
    assert mean["value"][0] == 39


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="glibc's settings")
def test_a_users_worker_builds_and_keeps_freed_memory_only_while_busy(
    scheduler, cohort_of_two, plain_release, tmp_path, monkeypatch
):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")  # as dask's nanny does
    with dask_worker(scheduler) as worker, open_runner(None, scheduler=scheduler) as runner:
        runner.compute([Task(add, 1)])
        before = psutil.Process(worker.pid).memory_info().rss
        ((first, second),) = runner.run([Task(page_faults)])
        assert second < first / 10
        wait_until(lambda: psutil.Process(worker.pid).memory_info().rss < before + 100e6, 10)
        assert build(cohort_of_two, tmp_path, "--scheduler", scheduler).exit_code == 0
    assert release_digests(tmp_path) == plain_release


@pytest.mark.slow
def test_a_worker_with_other_code_is_refused(scheduler, tmp_path):
    other = shutil.copytree(
        Path(atlas.__file__).parent, tmp_path / "atlas", ignore=shutil.ignore_patterns("__py*")
    )
    (other / "newer.py").touch()
    with (
        dask_worker(scheduler, cwd=tmp_path, path=[tmp_path]),
        pytest.raises(InputError, match="Install the same"),
    ):
        compute(tmp_path / "work", [Task(add, 1)], scheduler=scheduler)


@pytest.mark.slow
def test_what_a_worker_lacks_is_said_before_any_task(scheduler, tmp_path):
    private = Path(f"/proc/self/task/{os.getpid()}/comm")  # a file that only this process sees
    assert private.exists()
    with dask_worker(scheduler):
        compute(tmp_path, [Task(add, 1)], scheduler=scheduler, inputs=[Path(__file__)])
        with pytest.raises(InputError, match=f"cannot read {private}"):
            compute(tmp_path, [Task(add, 2)], scheduler=scheduler, inputs=[Path(__file__), private])
        with pytest.raises(InputError, match="CUDA was asked for"):
            compute(tmp_path, [Task(add, 2)], scheduler=scheduler, device="cuda")  # needs no GPU itself


@pytest.mark.slow
def test_workers_need_atlas_but_the_scheduler_does_not(tmp_path):
    (tmp_path / "atlas.py").touch()  # hides the package
    bare = {"cwd": tmp_path, "path": [tmp_path]}
    with dask_scheduler(tmp_path, **bare) as (address, _):
        with dask_worker(address, **bare), pytest.raises(InputError, match="worker cannot import atlas"):
            compute(tmp_path, [Task(add, 1)], scheduler=address)
        with dask_worker(address):
            assert compute(tmp_path, [Task(add, 1)], scheduler=address)[0]["value"][0] == 1


def test_a_worker_must_see_this_runs_own_marker(tmp_path):
    with pytest.raises(InputError, match=f"cannot see {tmp_path}"):  # it has a folder of the same name
        check_site(exact_version(), str(tmp_path / ".run-1"))


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_run(tmp_path):
    room = tmp_path / "room"
    with (
        dask_scheduler(tmp_path) as (address, process),
        dask_worker(address),
        ThreadPoolExecutor() as threads,
    ):
        run = threads.submit(compute, tmp_path, meeting(room, 2), scheduler=str(tmp_path / "scheduler.json"))
        wait_until(lambda: list(room.iterdir()))
        process.kill()
        with pytest.raises(RunError, match="scheduler was lost"):
            run.result(90)


def test_a_wrong_address_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(schedulers, "CONNECT_TIMEOUT", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        for address in (
            f"127.0.0.1:{port}",
            f"tpc://127.0.0.1:{port}",
            "127.0.0.1:x",
            str(tmp_path / "no.json"),
        ):
            with pytest.raises(InputError, match=address):
                compute(tmp_path, [], scheduler=address)
            assert all(
                client.status == "closed" for client in gc.get_objects() if Client in type(client).__mro__
            )


@pytest.mark.slow
def test_a_cluster_with_tls_needs_the_certificate(tmp_path, monkeypatch):
    request = (
        "openssl req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=atlas -keyout key.pem -out cert.pem"
    )
    subprocess.run(request.split(), cwd=tmp_path, check=True, capture_output=True)
    certificate, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    flags = ["--protocol", "tls", "--tls-ca-file", certificate, "--tls-cert", certificate, "--tls-key", key]
    cluster = ClusterSettings(tls=TlsSettings(ca=certificate, certificate=certificate, key=key))
    with dask_scheduler(tmp_path, *flags) as (address, _), dask_worker(address, *flags):
        assert address.startswith("tls://")
        assert compute(tmp_path, [Task(add, 4)], scheduler=address, cluster=cluster)[0]["value"][0] == 4
        monkeypatch.setattr(schedulers, "CONNECT_TIMEOUT", 1)
        with pytest.raises(InputError, match=r"cluster\.tls"):
            compute(tmp_path, [], scheduler=address)


@pytest.mark.slow
def test_a_table_of_new_scans_is_registered_on_the_cluster(scheduler, built, cohort, tmp_path):
    table = first_rows(cohort, 2, tmp_path)
    with dask_worker(scheduler), Client(scheduler) as client:
        before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        remote = atlas.register(built, table, tmp_path / "remote", scheduler=scheduler)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) >= before + 2
    assert remote == atlas.register(built, table, tmp_path / "here", workers=1)
