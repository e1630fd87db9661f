"""`atlas check-gpu`, on a pretended GPU."""

import re

import pytest
import torch
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.commands import check_gpu
from tests.execution.fake_gpu import FakeGpu, pretend


def run(*options):
    return CliRunner().invoke(app, ["check-gpu", *options])


def test_without_a_gpu_it_says_why(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    result = run()
    assert result.exit_code == 2 and "CUDA was asked for" in result.stderr
    assert "from 0.3 to 4.0 mm" in run("--voxel-size=0").stderr


@pytest.fixture
def brief(monkeypatch):
    pretend(monkeypatch, 8e9)
    monkeypatch.setattr(check_gpu, "_AGES", (35, 35))
    monkeypatch.setattr(check_gpu, "_SETTINGS", {"rounds": 1, "registration.iterations": [4]})


@pytest.mark.slow
def test_a_sound_gpu_agrees_and_both_times_are_printed(brief):
    with FakeGpu() as gpu:
        result = run("--voxel-size=4")
    assert result.exit_code == 0 and gpu.operations > 5000, (result.output, result.exception)
    assert re.match(r"CPU: [\d.]+ s\nGPU: [\d.]+ s\n", result.stdout)


def test_a_gpu_that_gives_other_results_is_caught(brief, monkeypatch):
    def build(table, out, settings, workers, device):
        fault = {"registration.iterations": [2]} if device == "cuda" else {}
        return atlas.build(table, out, settings=settings | fault, workers=workers, device="cpu")

    monkeypatch.setattr(check_gpu, "build", build)
    result = run("--voxel-size=4")
    assert result.exit_code == 1 and "does not agree" in result.stderr, (result.output, result.exception)
