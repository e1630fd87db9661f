"""The GPU benchmark, at its smallest, on the pretended device. Its times mean nothing there."""

import pytest
import torch

from atlas.ops import backend
from atlas.registration.settings import Settings
from benchmarks import gpu as benchmark
from tests.execution.fake_gpu import FakeGpu, pretend
from tests.execution.small_build import SETTINGS
from tests.ops.test_fused import every_kernel


@pytest.mark.slow
def test_the_benchmark_gives_its_three_tables(monkeypatch, capsys):
    pretend(monkeypatch, 8e9)
    monkeypatch.setattr(torch.cuda, "synchronize", lambda *_: None)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "Pretended")
    monkeypatch.setattr(benchmark, "REGISTRATION", Settings(iterations=(2,)))
    monkeypatch.setattr(benchmark, "BUILD", SETTINGS)
    monkeypatch.setattr(benchmark, "BATCH", 1)
    monkeypatch.setattr(benchmark, "LABELS", 12)
    time_builds = benchmark.time_builds

    def in_plain_torch(*arguments):  # the interpreter would take minutes
        fake.triton, fake.operations, backend.FUSED = False, 0, False
        time_builds(*arguments)

    monkeypatch.setattr(benchmark, "time_builds", in_plain_torch)
    with FakeGpu(triton=True) as fake:
        benchmark.main(["--voxel-size", "5", "--scans", "2", "--workers", "1"])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    named = {row[0]: row[1:] for row in rows}
    assert {row[1] for row in rows if len(row) == 5} >= every_kernel() and named["Copy"][-1] == "100%"
    assert all(float(named[way][-1]) < 0.01 for way in ("GPU, plain torch", "GPU, fused"))  # mm
    assert {"One core", "--device cuda", "--device cpu"} <= set(named) and fake.operations > 5000


def test_the_benchmark_refuses_to_run_without_a_gpu(monkeypatch):
    pretend(monkeypatch)
    with pytest.raises(SystemExit, match="needs a CUDA device"):
        benchmark.main([])
