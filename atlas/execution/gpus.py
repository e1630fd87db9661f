"""Whether a run takes this machine's GPUs, and how many workers share each. It says why one is not used."""

import timeit
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from atlas.execution import device
from atlas.execution.calls import Call, Executor, Report
from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.execution.tasks import Task

_SHAPE = (112, 112, 112)  # of the images that are timed, as of a fetal brain at 0.8 mm
_MOST_SHARES = 16  # workers of one GPU
_MARGIN = 2  # a GPU holds whole volumes where the CPU takes slabs, and each worker has a CUDA context there


def gpu_shares(request: str, needed: int, progress: Progress) -> list[str]:
    """Name each GPU once for every worker of `needed` bytes that it can serve. The GPUs take turns.

    `auto` skips those with too little memory for one worker, and `cuda` tries them anyway.
    """
    _note_hindrance(request, progress)
    gpus, exclusive = device.visible_gpus(request), device.exclusive_gpus()
    shares = {
        name: 1 if n in exclusive else max(1, int(memory // (_MARGIN * needed)))
        for n, (name, memory) in enumerate(gpus.items())
        if memory >= needed or request == "cuda"
    }
    if gpus and not shares:
        progress.note(
            f"The GPU has {max(gpus.values()) / 1e9:.1f} GB of memory, and this needs about "
            f"{needed / 1e9:.1f} GB. Going on with the CPU."
        )
    turns = range(min(max(shares.values(), default=0), _MOST_SHARES))
    return [name for turn in turns for name, count in shares.items() if turn < count]


def device_of_workers(
    runner: Runner, request: str, gpus: Sequence[str], cores: int, progress: Progress
) -> str:
    """Try one of the runner's GPUs, and return `request`, or "cpu" if that is `auto` and the cores win.

    The times are stored, so a resumed run decides alike and gives the same bytes.
    """
    trial = Task(_trial, request, set(gpus), cores, stage="Trying the GPU", keep=True, gpu=True)
    return _verdict(runner.compute([trial])[0], request, len(set(gpus)), cores, progress)


def after_trying_cuda(execute: Executor) -> Executor:
    """Have a remote worker try its GPU before the first calls, since a run's early tasks need none."""
    trial = Call("Trying the GPU", device.why_unfused, (), (), "cuda", target=None, after=(), priority=0)
    try_once = cache(lambda: execute({"trial": trial}, lambda _key, _value: None))

    def run(calls: Mapping[str, Call], report: Report) -> None:
        try_once()
        execute(calls, report)

    return run


def device_of_caller(request: str, progress: Progress) -> str:
    """The same for a command that computes in this process."""
    import torch

    _note_hindrance(request, progress)
    if device.choose(request) == "cpu":
        return "cpu"
    with device.using(request):
        return _verdict(_trial(request), request, 1, torch.get_num_threads(), progress)


def _note_hindrance(request: str, progress: Progress) -> None:
    if request == "auto" and device.has_gpu() and (cause := device.hindrance()):
        progress.note(f"The GPU is not used, because {cause}.")


def _trial(request: str, *_setup: object) -> dict[str, Any]:
    import torch

    found: dict[str, Any] = {"unfused": device.why_unfused()}
    if request == "auto":
        found["gpu_seconds"] = _registration_seconds(device.current())
        found["core_seconds"] = _registration_seconds(torch.device("cpu")) * torch.get_num_threads()
    return found


def _verdict(trial: Mapping[str, Any], request: str, gpus: int, cores: int, progress: Progress) -> str:
    if trial["unfused"]:
        progress.note(f"{trial['unfused']} The GPU runs plain torch instead, which is slower.")
    if request == "auto" and (ratio := (trial["gpu_seconds"] / gpus) / (trial["core_seconds"] / cores)) >= 1:
        progress.note(
            f"The GPU takes {ratio:.1f} times as long for a registration as this machine's cores together. "
            "Going on with the CPU; --device cuda takes the GPU all the same."
        )
        return "cpu"
    return request


def _registration_seconds(where: Any) -> float:
    """Time a default registration of two made-up images. The first of three runs also compiles."""
    import torch

    from atlas.geometry.grid import Grid
    from atlas.registration.methods import svffd
    from atlas.registration.pair import Pair
    from atlas.registration.settings import Settings

    x, y, z = np.ogrid[tuple(slice(-1, 1, n * 1j) for n in _SHAPE)]
    radii = (np.sqrt(x**2 + (stretch * y) ** 2 + z**2)[..., None] for stretch in (1, 1.1))
    fixed, moving = (
        torch.tensor((r < 0.9) * (1 + 0.3 * np.sin(30 * r)), dtype=torch.float32, device=where) for r in radii
    )
    pair, settings = Pair(fixed, moving, Grid(_SHAPE, np.eye(4))), Settings(iterations=(6, 8, 3))
    return min(timeit.repeat(lambda: svffd.register(pair, settings).vectors.cpu(), number=1, repeat=3))
