"""Real worker processes on this machine."""

import os
import signal
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import psutil
import pytest
from distributed import Security

from atlas.errors import InputError, RunError
from atlas.execution import cluster, scheduler
from atlas.execution.cluster import open_runner
from atlas.execution.tasks import Task
from tests.execution import toy_tasks as toy
from tests.execution.fake_gpu import stand_in_gpus
from tests.execution.processes import descendants, is_alive, listening, python
from tests.execution.toy_tasks import add, meeting, rounds, wait_until


@pytest.fixture(scope="module")
def runner():
    before = set(descendants(os.getpid()))
    with open_runner(None, workers=2, device="cpu") as runner:
        yield runner
        started = set(descendants(os.getpid())) - before
    wait_until(lambda: not any(map(is_alive, started)), 5)


def test_a_graph_gives_the_right_result(runner):
    assert runner.compute([rounds(3)[-1]])[0]["value"][0] == 39


def test_tasks_run_side_by_side_and_nothing_listens_beyond_loopback(runner, tmp_path):
    pids = {result["pid"] for result in runner.compute(meeting(tmp_path / "room", 2))}
    assert len(pids - {os.getpid()}) == 2
    family = filter(is_alive, [psutil.Process(), *descendants(os.getpid())])
    assert {address.ip for address in listening(family)} == {"127.0.0.1"}


def test_the_scheduler_a_worker_and_its_nanny_answer_only_to_the_runs_certificate(runner):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    for address in map(urlsplit, runner.run([Task(toy.addresses)])[0]):
        assert (address.scheme, address.hostname) == ("tls", "127.0.0.1")
        plain = socket.create_connection((address.hostname, address.port), 30)
        with suppress(ssl.SSLError, ConnectionError), context.wrap_socket(plain) as stranger:
            assert not stranger.recv(1)  # dask greets those whom it admits


def test_a_broken_connection_leaves_the_others_of_its_thread_alone(runner):
    """Without our sockets, this fails on Python 3.15 with OpenSSL 3.6."""
    assert runner.run([Task(toy.socket_class)]) == ["IndependentSocket"]
    security = Security.temporary()
    server, client = (security.get_listen_args("worker"), security.get_connection_args("client"))
    with ThreadPoolExecutor(1) as thread, ExitStack() as stack:
        ends = []
        for ours, theirs in (socket.socketpair() for _ in range(2)):
            other = thread.submit(server["ssl_context"].wrap_socket, theirs, server_side=True)
            ends += map(stack.enter_context, (client["ssl_context"].wrap_socket(ours), other.result()))
        gone, broken, _, sound = ends
        gone.close()
        with pytest.raises(OSError):
            broken.sendall(bytes(1 << 24))
        sound.setblocking(False)
        with pytest.raises(ssl.SSLWantReadError):
            sound.recv(1)


def test_costly_tasks_go_first(runner, tmp_path):
    log, costs = tmp_path / "log", [3, 9, 1, 12, 7, 2, 11, 5, 4, 10, 6, 8]
    runner.compute(Task(toy.sign, log, cost, cost=cost) for cost in costs)
    order = list(map(int, log.read_text().split()))
    assert sorted(order) == sorted(costs) and 12 in order[:2] and 1 in order[-2:]


def test_errors_arrive_whole_and_the_runner_carries_on(runner):
    with pytest.raises(InputError) as raised:
        runner.compute([Task(toy.refuse), *rounds(4)])
    assert raised.value.args == ("first problem", "second problem")
    assert runner.compute([rounds(4)[-1]])[0]["value"][0] == 120


def test_a_result_that_vanishes_mid_run_is_redone(runner):
    first = Task(add, 50)
    assert runner.compute([Task(toy.add_later, 1, first, Task(toy.delete, first))])[0]["value"][0] == 51


def test_the_task_of_a_dead_worker_is_redone_and_the_worker_replaced(runner, tmp_path):
    assert runner.compute([Task(toy.die_once, tmp_path / "died")])[0]["value"][0] == 1
    assert len({result["pid"] for result in runner.compute(meeting(tmp_path / "room", 2))}) == 2


def test_a_scan_that_keeps_killing_workers_is_named(runner):
    innocents = [Task(add, number, label=f"scan {number}") for number in range(100, 130)]
    with pytest.raises(RunError, match=r"scan poison.*keeps killing"):
        runner.compute([*innocents[:3], Task(toy.die, label="scan poison"), *innocents[3:]])


@pytest.mark.slow
def test_the_run_ends_if_the_nannies_are_killed(tmp_path):
    with open_runner(None, workers=2, device="cpu") as runner:
        worker = psutil.Process(runner.compute(meeting(tmp_path / "before", 1))[0]["pid"])
        next(p for p in worker.parents() if p.ppid() == os.getpid()).kill()
        wait_until(lambda: not is_alive(worker), 5)
        with pytest.raises(RunError, match="same command resumes"):
            runner.compute(meeting(tmp_path / "after", 2))


@pytest.mark.slow
def test_a_frozen_worker_is_killed_and_its_task_redone(tmp_path, monkeypatch):
    monkeypatch.setitem(scheduler.CONFIG, "distributed.scheduler.worker-ttl", "5s")
    with open_runner(None, workers=2, device="cpu") as runner:
        assert runner.compute([Task(toy.die_once, tmp_path / "pid", signal.SIGSTOP)])[0]["value"][0] == 1
        assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


@pytest.mark.slow
def test_workers_share_the_gpus_that_hold_them_and_every_worker_does_the_other_tasks(tmp_path, monkeypatch):
    stand_in_gpus(monkeypatch, {"3": 8, "4": 1, "GPU-8f2": 4})
    monkeypatch.setattr(cluster, "available_cores", lambda: 4)
    with open_runner(tmp_path, worker_memory=2) as runner:
        reading = runner.compute(meeting(tmp_path / "reading", 4))
        computing = runner.compute(meeting(tmp_path / "computing", 3, tasks=12, gpu=True))
    assert sorted(result["gpu"] for result in reading) == ["", "3", "3", "GPU-8f2"]
    assert sorted({result["pid"]: result["gpu"] for result in computing}.values()) == ["3", "3", "GPU-8f2"]


@pytest.mark.slow
@pytest.mark.parametrize("ending", [toy.KILL, signal.SIGINT])
def test_a_script_needs_no_main_guard_and_its_workers_die_with_it(tmp_path, ending):
    script, room = tmp_path / "script.py", tmp_path / "room"
    script.write_text(
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from atlas.execution.cluster import open_runner\n"
        "from tests.execution.toy_tasks import *\n"
        "with open_runner('work', workers=2) as runner: runner.compute(meeting(Path('room'), 3))\n"
    )
    with python(script, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: len(list(room.glob("*"))) == 2)
        family = descendants(process.pid)
        assert {path.name for path in room.iterdir()} < {str(member.pid) for member in family}
        process.send_signal(ending)
        process.wait(10)
        wait_until(lambda: not any(map(is_alive, family)), 5)
