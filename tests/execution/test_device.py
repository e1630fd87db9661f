import pytest
import torch

from atlas.errors import InputError, RunError
from atlas.execution import device
from atlas.execution.cluster import open_runner
from atlas.execution.tasks import Task
from tests.execution.fake_gpu import FakeGpu, pretend


def where():
    return {"device": device.current().type}


def where_else():
    return where()


def exhaust_gpu():
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")


def exhaust_host():
    torch.empty(2**60, dtype=torch.uint8)


@pytest.mark.parametrize(("build", "advice"), [(None, "CUDA build of torch"), ("13.0", "nvidia-smi")])
def test_absent_cuda_is_explained_before_anything_is_made(tmp_path, monkeypatch, build, advice):
    pretend(monkeypatch)
    monkeypatch.setattr(torch.version, "cuda", build)
    with pytest.raises(InputError, match=advice), open_runner(tmp_path / "work", device="cuda"):
        pass
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("listed", "expected"), [(None, ["0", "1"]), ("3, GPU-8f2,-1", ["3", "GPU-8f2"])])
def test_only_the_gpus_that_we_were_given_are_shared_out(monkeypatch, listed, expected):
    pretend(monkeypatch, 5, 6)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if listed:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", listed)
    assert device.visible_gpus("auto") == dict(zip(expected, (5, 6), strict=True))
    assert device.visible_gpus("cpu") == {}


@pytest.mark.parametrize(
    ("gpus", "asked", "used"), [(1, "auto", "cuda"), (1, "cpu", "cpu"), (0, "auto", "cpu")]
)
def test_a_task_sees_its_device(monkeypatch, gpus, asked, used):
    pretend(monkeypatch, *[8e9] * gpus)
    with FakeGpu(), open_runner(None, workers=1, device=asked) as runner:
        assert runner.run([Task(where, gpu=True), Task(where_else)]) == [{"device": used}, {"device": "cpu"}]
    assert device.current().type == "cpu"


@pytest.mark.parametrize(
    ("function", "advice"), [(exhaust_gpu, "--device cpu"), (exhaust_host, "fewer --workers")]
)
def test_running_out_of_memory_names_the_task_and_a_remedy(function, advice):
    with (
        open_runner(None, workers=1) as runner,
        pytest.raises(RunError, match=f"scan 7.*out of memory.*{advice}"),
    ):
        runner.compute([Task(function, label="scan 7")])
