"""`--device auto` through the command line, with a pretended GPU."""

import pytest
import torch
from typer.testing import CliRunner

from atlas.cli.main import app
from atlas.errors import InputError
from atlas.execution import cluster, device, local
from atlas.execution.cluster import open_runner
from atlas.execution.tasks import Task
from tests.execution import toy_tasks as toy
from tests.execution.fake_gpu import FakeGpu, OnGpu, pretend, stand_in_gpus
from tests.execution.small_build import build, release_digests

FULL = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
BUSY = RuntimeError("CUDA error: CUDA-capable device(s) is/are busy or unavailable\nCompile with ...")


class FailingGpu(FakeGpu):
    def __init__(self, error, after):
        super().__init__()
        self.error, self.after = error, after

    def __torch_function__(self, *args, **kwargs):
        before, result = self.operations, super().__torch_function__(*args, **kwargs)
        if self.operations > max(before, self.after):
            raise self.error
        return result


class WrongGpu(FakeGpu):
    """Once it has done `after` operations, each result of those that are named goes through `fault`."""

    def __init__(self, names, fault, after=0):
        super().__init__()
        self.names, self.fault, self.after = names, fault, after

    def __torch_function__(self, function, *args, **kwargs):
        result = super().__torch_function__(function, *args, **kwargs)
        if isinstance(result, OnGpu) and function.__name__ in self.names and self.operations > self.after:
            result.data.copy_(self.fault(result.data))
        return result


def as_tf32(values):
    return (values.view(torch.int32) + 0x1000 & -0x2000).view(torch.float32)


@pytest.mark.parametrize(
    ("name", "fault", "trial"),
    [
        ("grid_sample", lambda values: values * 1.001, "linear interpolation"),
        ("matmul", as_tf32, "matrix products"),
        ("index_add", lambda values: values * torch.nan, "histograms"),
        ("linalg_pinv", torch.zeros_like, "linear algebra"),
    ],
)
def test_a_gpu_that_computes_something_else_gets_no_work(monkeypatch, name, fault, trial):
    pretend(monkeypatch, 8e9)
    with WrongGpu([name], fault), pytest.raises(device.GpuError, match=trial), device.using("auto"):
        pytest.fail("the work began")


def test_a_sound_gpu_is_tried_fully_only_once_and_not_by_the_process_that_counts_them(monkeypatch):
    pretend(monkeypatch, 8e9)
    with FakeGpu() as gpu:
        assert device.visible_gpus("auto") and not gpu.operations
        with device.using("auto"):
            first = gpu.operations
        with device.using("auto"):
            pass
    assert 0 < gpu.operations - first < first / 10


def test_input_is_not_blamed_for_a_gpus_arithmetic(monkeypatch):
    pretend(monkeypatch, 8e9)
    with WrongGpu([], torch.zeros_like) as gpu:
        with pytest.raises(InputError), device.using("auto"):
            toy.refuse()
        with pytest.raises(device.GpuError), device.using("auto"):
            gpu.names = ["index_add"]
            toy.refuse()


def test_no_result_is_kept_from_a_gpu_that_went_wrong_while_making_it(tmp_path, monkeypatch):
    pretend(monkeypatch, 8e9)
    with WrongGpu([], torch.zeros_like) as gpu, open_runner(tmp_path, workers=1) as runner:
        runner.compute([before := Task(toy.add, 1, gpu=True)])
        gpu.names = ["grid_sample"]
        with pytest.raises(device.GpuError):
            runner.compute([after := Task(toy.add, 2, gpu=True)])
        assert runner.has(before) and not runner.has(after)


def test_a_build_on_a_wrong_gpu_gives_the_cpus_atlas(cohort_of_two, plain_release, tmp_path, monkeypatch):
    pretend(monkeypatch, 8e9)
    with WrongGpu(["grid_sample"], lambda values: values * 0.99):
        insisting = build(cohort_of_two, tmp_path, "--workers", 1, "--device", "cuda")
        result = build(cohort_of_two, tmp_path, "--workers", 1)
    assert insisting.exit_code == 1 and "other results than the CPU" in insisting.stderr
    assert "other results than the CPU for linear interpolation. Going on with the CPU" in result.stderr
    assert release_digests(tmp_path) == plain_release


@pytest.mark.parametrize(
    "error",
    [
        torch.linalg.LinAlgError("cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR"),
        RuntimeError("HIP error: invalid device function"),
        TypeError("can't convert this tensor to numpy"),
    ],
    ids=lambda error: type(error).__name__,
)
def test_any_error_on_a_gpu_is_the_gpus_and_on_the_cpu_stays_as_it_is(monkeypatch, error):
    pretend(monkeypatch, 8e9)
    with FakeGpu(), pytest.raises(device.GpuError, match=str(error)), device.using("auto"):
        raise error
    with pytest.raises(type(error), match=f"^{error}"), device.using("cpu"):
        raise error


@pytest.mark.slow
def test_a_gpu_that_keeps_ending_its_worker_is_given_up(monkeypatch):
    @device.falls_back_to_cpu
    def command(*, progress, device="auto"):
        with open_runner(None, workers=2, device=device) as runner:
            return runner.compute([Task(toy.die_on_a_gpu, gpu=True)])[0]["value"][0]

    stand_in_gpus(monkeypatch, {"none": 8e9})
    assert command(progress=(recorder := toy.Recorder())) == 1
    assert "keeps dying. Going on with the CPU" in recorder.notes[-1]


def test_a_gpu_too_small_for_the_plan_is_passed_over(cohort_of_two, plain_release, tmp_path, monkeypatch):
    pretend(monkeypatch, 1e8)
    result = build(cohort_of_two, tmp_path, "--workers", 1)
    assert "The GPU has 0.1 GB" in result.stderr and "Going on with the CPU" in result.stderr
    assert release_digests(tmp_path) == plain_release


def test_a_build_goes_on_when_the_gpu_fills_up(cohort_of_two, plain_release, tmp_path, monkeypatch):
    pretend(monkeypatch, 8e9)
    with FailingGpu(FULL, after=3000):
        insisting = build(cohort_of_two, tmp_path / "cuda", "--workers", 1, "--device", "cuda")
    with FailingGpu(FULL, after=3000):
        result = build(cohort_of_two, tmp_path, "--workers", 1)
    assert insisting.exit_code == 1 and "ran out of memory. Use --device cpu" in insisting.stderr
    assert result.exit_code == 0 and "ran out of memory. Going on with the CPU" in result.stderr
    assert release_digests(tmp_path).keys() == plain_release.keys()


@pytest.mark.parametrize("command", ["pair", "series", "register"])
def test_the_other_commands_go_on_when_the_gpu_is_busy(cohort_of_two, tmp_path, monkeypatch, command):
    scans = sorted(cohort_of_two.parent.rglob("*T2w.nii.gz"))
    if command == "register":
        build(cohort_of_two, tmp_path, "--workers", 1)
    inputs = {"pair": scans, "series": [cohort_of_two], "register": [tmp_path / "release", scans[0]]}
    pretend(monkeypatch, 8e9)
    with FailingGpu(BUSY, after=0):
        result = CliRunner().invoke(app, [command, *map(str, inputs[command]), f"--out={tmp_path / 'out'}"])
    assert result.exit_code == 0 and "busy or unavailable). Going on with the CPU" in result.stderr
    assert list((tmp_path / "out").rglob("*.nii.gz"))


@pytest.mark.slow
def test_one_gpu_leaves_a_worker_on_every_core(cohort_of_two, plain_release, tmp_path, monkeypatch):
    """The workers find no CUDA, so the one that stands for the GPU computes on the CPU."""
    planned, connect = [], local.connect
    monkeypatch.setattr(local, "connect", lambda *args: planned.extend(args[-1]) or connect(*args))
    stand_in_gpus(monkeypatch, {"none": 1e9})
    monkeypatch.setattr(cluster, "available_cores", lambda: 2)
    assert build(cohort_of_two, tmp_path).exit_code == 0
    assert [worker.gpu for worker in planned] == ["none", None]
    assert release_digests(tmp_path) == plain_release
