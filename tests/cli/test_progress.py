import io
import sys

import pytest

from atlas.cli.progress import Estimate, Lines, duration, show_progress
from atlas.execution.tasks import Task
from tests.execution.toy_tasks import add


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def scans(count):
    return [Task(add, number, stage="Registering") for number in range(count)]


def work(progress, clock, tasks, seconds):
    for task in tasks:
        clock.now += seconds * task.cost
        progress.advance(task)


def test_time_remaining_is_for_the_whole_run_and_weighs_tasks():
    clock, tasks = Clock(), [Task(add, 1, cost=2), Task(add, 2, cost=5), Task(add, 3, cost=3)]
    estimate = Estimate(clock)
    estimate.phase("Round 1", 0.2)
    estimate.expect(tasks)
    assert estimate.remaining() is None
    clock.now += 99  # starting the workers says nothing about the pace
    work(estimate, clock, tasks[:2], 10)
    assert estimate.remaining() == pytest.approx(430)  # of 500 s


def test_what_an_earlier_run_did_does_not_flatter_the_pace():
    clock, tasks = Clock(), scans(10)
    estimate = Estimate(clock)
    estimate.phase("Round 1", 0.5)
    estimate.phase("Round 2", 0.5)
    estimate.expect(tasks)
    work(estimate, clock, tasks[:2], 10)
    assert (estimate.fraction, estimate.remaining()) == pytest.approx((0.6, 80))


def test_a_log_gets_few_plain_lines(capsys):
    clock, tasks = Clock(), scans(100)
    lines = Lines(clock)
    lines.phase("Round 1 of 2", 0.5)
    lines.expect(tasks)
    work(lines, clock, tasks, 1)
    assert capsys.readouterr().err.splitlines() == [
        "[  0%] Round 1 of 2",
        "[ 15%] Round 1 of 2: Registering 30/100, about 3 min left",
        "[ 30%] Round 1 of 2: Registering 60/100, about 2 min left",
        "[ 45%] Round 1 of 2: Registering 90/100, about 2 min left",
    ]


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    with show_progress() as progress:
        progress.phase("Round 1", 1.0)
        progress.expect(tasks := scans(4))
        progress.advance(tasks[0])
        progress.advance(tasks[1])
        progress.note("scan [bold] is odd")
    for text in ("Round 1: Registering 2/4", "50%", "s left", "scan [bold] is odd"):
        assert text in terminal.getvalue()


def test_durations():
    assert list(map(duration, (0.1, 59.6, 200, 7190))) == ["1 s", "60 s", "3 min", "2 h 0 min"]
