"""`--device auto` through the command line, with a pretended GPU."""

import pytest
import torch
from typer.testing import CliRunner

from atlas.cli.main import app
from atlas.execution import cluster, local
from tests.execution.fake_gpu import FakeGpu, pretend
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
    monkeypatch.setattr(cluster, "visible_gpus", lambda _: {"none": 8e9})
    monkeypatch.setattr(cluster, "available_cores", lambda: 2)
    assert build(cohort_of_two, tmp_path).exit_code == 0
    assert [worker.gpu for worker in planned] == ["none", None]
    assert release_digests(tmp_path) == plain_release
