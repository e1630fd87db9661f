"""When a GPU is taken, by how many workers, and what is said of one that is not."""

import ctypes
from types import SimpleNamespace

import pytest
import torch

from atlas.errors import InputError
from atlas.execution import cluster, device, gpus
from atlas.execution.tasks import Task
from tests.execution.fake_gpu import FakeGpu, pretend
from tests.execution.toy_tasks import Recorder


def where():
    return device.current().type


def placed(folder, asked, progress):
    with FakeGpu(), cluster.open_runner(folder, workers=1, device=asked, progress=progress) as runner:
        return runner.run([Task(where, gpu=True)])[0]


def timed(monkeypatch, **seconds):
    """The CPU's are those of all its threads together."""
    monkeypatch.setattr(cluster, "available_cores", torch.get_num_threads)
    monkeypatch.setattr(gpus, "_registration_seconds", lambda where: seconds[where.type])


@pytest.mark.parametrize(
    ("asked", "seconds", "used"), [("auto", 0.9, "cuda"), ("auto", 2, "cpu"), ("cuda", 2, "cuda")]
)
def test_auto_takes_the_gpu_only_where_it_is_faster(monkeypatch, asked, seconds, used):
    pretend(monkeypatch, 8e9)
    timed(monkeypatch, cpu=1, cuda=seconds)
    assert placed(None, asked, progress := Recorder()) == used
    with FakeGpu():
        assert device.choose(gpus.device_of_caller(asked, progress)) == used
    assert sum("2.0 times as long" in note for note in progress.notes) == 2 * (used == "cpu")
    assert sum("runs plain torch" in note for note in progress.notes) == 2


def test_a_resumed_run_keeps_its_device_whatever_the_times_are_now(monkeypatch, tmp_path):
    pretend(monkeypatch, 8e9)
    timed(monkeypatch, cpu=1, cuda=0.9)
    assert placed(tmp_path, "auto", Recorder()) == "cuda"
    timed(monkeypatch, cpu=1, cuda=1.1)
    assert (placed(tmp_path, "auto", Recorder()), placed(None, "auto", Recorder())) == ("cuda", "cpu")


def test_the_trial_registers_on_each_device(monkeypatch):
    timing = gpus._registration_seconds
    pretend(monkeypatch, 8e9)
    monkeypatch.setattr(gpus, "_registration_seconds", timing)
    monkeypatch.setattr(gpus, "_SHAPE", (20, 20, 20))
    with FakeGpu() as gpu, device.using("auto"):
        before, trial = gpu.operations, gpus._trial("auto")
        assert gpu.operations > before + 1000 and min(trial["gpu_seconds"], trial["core_seconds"]) > 0


@pytest.mark.parametrize(
    ("card", "build", "advice"),
    [
        ({"name": "V100", "major": 7}, "13.0", "no code for the V100.*whl/cu126"),
        (None, None, "built without CUDA.*whl/cu130"),
        (None, "13.0", "nvidia-smi.*older card or driver"),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_explained(monkeypatch, card, build, advice):
    pretend(monkeypatch, 8e9, **card or {})
    monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(card))
    monkeypatch.setattr(torch.version, "cuda", build)
    progress = Recorder()
    assert placed(None, "auto", progress) == "cpu" == gpus.device_of_caller("auto", progress)
    with pytest.raises(InputError, match=advice) as raised:
        placed(None, "cuda", progress)
    assert [
        note.removeprefix("The GPU is not used, because ") in str(raised.value) for note in progress.notes
    ] == [True] * 2


def test_nothing_is_said_where_there_is_no_gpu(monkeypatch):
    pretend(monkeypatch)
    assert (placed(None, "auto", progress := Recorder()), progress.notes) == ("cpu", [])


def test_a_gpu_is_shared_as_far_as_its_memory_and_its_compute_mode_allow(monkeypatch):
    def answer(reference, value):
        ctypes.cast(reference, ctypes.POINTER(ctypes.c_int))[0] = value
        return 0

    driver = SimpleNamespace(
        cuInit=lambda flags: 0,
        cuDeviceGetCount=lambda count: answer(count, 3),
        cuDeviceGet=answer,
        cuDeviceGetAttribute=lambda mode, _, card: answer(mode, 3 * (card.value == 1)),
    )
    ask = device._compute_modes.__wrapped__
    pretend(monkeypatch, 6e9, 80e9, 1.5e9)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(device, "_compute_modes", ask)
    monkeypatch.setattr(ctypes, "CDLL", lambda name: driver)
    assert gpus.gpu_shares("auto", 10**9, Recorder()) == ["0", "1", "2", "0", "0"]
