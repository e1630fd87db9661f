"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from atlas.execution.progress import Progress

if TYPE_CHECKING:
    import rich.progress

    from atlas.execution.tasks import Task

LOG_INTERVAL = 30.0  # seconds between lines within one phase


class Estimate(Progress):
    """Tracks the fraction of the run that is done, and estimates the remaining time."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._started: float | None = None  # when the first task ended: until then, workers are starting
        self._advanced = 0.0
        self._first, self._name, self._phase_end = "", "", 1.0
        self._waiting = 0.0  # the cost of the expected tasks that have not finished
        self._worked = 0.0  # the share of the run that was computed rather than found in the store
        self._stage = ""
        self._totals: Counter[str] = Counter()
        self._counts: Counter[str] = Counter()
        self.fraction = 0.0

    def phase(self, name: str, share: float) -> None:
        self._first = self._first or name
        self.fraction = 0.0 if name == self._first else self._phase_end  # a run may begin again on the CPU
        self._name, self._phase_end = name, min(1.0, self.fraction + share)
        self._stage = ""

    def note(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)

    def expect(self, tasks: Sequence["Task"]) -> None:
        self._waiting = sum(task.cost for task in tasks)
        self._totals, self._counts = Counter(task.stage for task in tasks), Counter()
        self._stage = ""
        self.show()

    def advance(self, task: "Task") -> None:
        part = task.cost / self._waiting if self._waiting > task.cost else 1.0
        gain = (self._phase_end - self.fraction) * part
        self._waiting -= task.cost
        self.fraction += gain
        self._advanced = self._clock()
        if self._started is None:
            self._started = self._advanced
        else:
            self._worked += gain
        self._stage = task.stage
        self._counts[task.stage] += 1
        self.show()

    def show(self) -> None:
        """Called after each change."""

    def remaining(self) -> float | None:
        """Seconds left, or None while too little has been done to tell."""
        if self._started is None or self._worked < 0.02:
            return None
        return (self._advanced - self._started) / self._worked * (1 - self.fraction)

    def activity(self) -> str:
        stage = self._stage and f"{self._stage} {self._counts[self._stage]}/{self._totals[self._stage]}"
        return ": ".join(filter(None, (self._name, stage))) or "Working"

    def outlook(self) -> str:
        seconds = self.remaining()
        return "" if seconds is None else f"about {duration(seconds)} left"


class Lines(Estimate):
    """Prints one line as each phase starts work, and now and then during a long phase."""

    _shown: tuple[str, float] | None = None

    def show(self) -> None:
        now = self._clock()
        if self._shown and self._shown[0] == self._name and now - self._shown[1] < LOG_INTERVAL:
            return
        self._shown = (self._name, now)
        self.note(", ".join(filter(None, (f"[{self.fraction:4.0%}] {self.activity()}", self.outlook()))))


class Bar(Estimate):
    def __init__(self, display: "rich.progress.Progress") -> None:
        super().__init__()
        self._display = display
        self._row = display.add_task("Reading the input", total=1.0, outlook="")

    def phase(self, name: str, share: float) -> None:
        super().phase(name, share)
        self.show()

    def show(self) -> None:
        self._display.update(
            self._row, description=self.activity(), completed=min(self.fraction, 0.99), outlook=self.outlook()
        )


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


@contextmanager
def show_progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield Lines()
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.BarColumn(bar_width=16),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.TextColumn("{task.fields[outlook]}", style="progress.remaining"),
        console=Console(stderr=True, soft_wrap=True),
        refresh_per_second=4,
        redirect_stdout=False,
        transient=True,
    ) as display:
        yield Bar(display)
