"""Small tasks for the tests of the runner. Workers import them from here."""

import os
import signal
import stat
import time
from pathlib import Path

import numpy as np

from atlas.errors import InputError
from atlas.execution.progress import Progress
from atlas.execution.tasks import Task

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # on Windows, the latter cannot be caught


def add(number, *terms):
    return {"value": np.full(4096, float(number)) + sum(term["value"] for term in terms)}


def read(path):
    return {"text": path.read_text()}


def rewrite(path):
    path.write_text("longer than it was")
    return {}


def write(path, result):
    path.write_text(str(result["value"][0]))
    return path.name


def delete(result):
    result.path.unlink(missing_ok=True)
    return {}


def add_later(number, term, _other):
    return add(number, term)


def sign(log, number):
    with log.open("a") as file:
        file.write(f"{number}\n")
    time.sleep(0.05)
    return {}


def addresses():
    from distributed import get_worker

    worker = get_worker()
    return worker.scheduler.address, worker.address, worker.nanny


def page_faults():
    """Of making 200 MB of volumes twice."""
    import resource  # which Windows lacks

    counts = []
    for _ in range(2):
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        [b"x" * size for size in [40_000_000] * 5]
        counts.append(resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before)
    return counts


def refuse():
    raise InputError("first problem", "second problem")


def fail_unless_in(pid):
    return {"value": 1 / (os.getpid() == pid)}


def hoard(kept=[]):  # noqa: B006
    kept.append(b"x" * 320_000_000)
    time.sleep(1.1)  # loky looks at a worker's size once a second
    return os.getpid()


def die():
    os.kill(os.getpid(), KILL)


def die_on_a_gpu():
    return die() if os.environ["CUDA_VISIBLE_DEVICES"] else add(1)


def die_once(flag, ending=KILL):
    if not flag.exists():
        flag.write_text(str(os.getpid()))
        os.kill(os.getpid(), ending)
    return add(1)


def meet(folder, count, _name):
    """Ends only once `count` processes have been here, and says who this one was."""
    (folder / str(os.getpid())).touch()
    wait_until(lambda: len(list(folder.iterdir())) >= count)
    return {"pid": os.getpid(), "gpu": os.environ.get("CUDA_VISIBLE_DEVICES")}


def say(text):
    print(text, flush=True)


def after_meeting(folder, function, *args):
    meet(folder, 2, "")
    return function(*args)


def environment():
    """As the worker sees it. /proc shows GLIBC_TUNABLES cut at its first colon."""
    return dict(os.environ)


def origin():
    """How this worker was started, and whether it was given a standard input other than the null device."""
    import multiprocessing

    return type(multiprocessing.current_process()).__name__, stat.S_ISFIFO(os.fstat(0).st_mode)


def socket_class():
    """Of this worker's connection to the scheduler."""
    from distributed import get_worker

    return type(get_worker().batched_stream.comm.stream.socket).__name__


def meeting(folder: Path, count: int, tasks: int | None = None, **options):
    folder.mkdir()
    return [Task(meet, folder, count, name, **options) for name in range(tasks or count)]


def rounds(count, scans=3):
    """The shape of a build: every round, a task per scan and a mean of them all."""
    means = [Task(add, 0)]
    for _ in range(count):
        means.append(Task(add, 0, *(Task(add, scan, means[-1]) for scan in range(scans))))
    return means


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


class Recorder(Progress):
    def __init__(self):
        self.done, self.notes = [], []

    def advance(self, task):
        self.done.append(task)

    def note(self, message):
        self.notes.append(message)
