"""What the plain torch operations ask of a GPU, counted on a pretended one."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import torch

from atlas.geometry.grid import Grid
from atlas.ops import filters
from atlas.registration.pair import Pair
from atlas.registration.register import deform
from atlas.registration.settings import Settings
from tests.execution.fake_gpu import FakeGpu
from tests.shapes import smooth

CHOICES = [("svffd", name) for name in ("lncc", "silncc", "nmi", "ssd")]
CHOICES += [("demons", "lncc"), ("demons", "rc"), ("shooting", "lncc")]


def register(method, similarity, iterations):
    with FakeGpu() as gpu:
        volume = smooth((20, 21, 22, 1), 1.5).to("cuda")
        pair = Pair(volume, volume.roll(1, 0), Grid((20, 21, 22), np.eye(4)))
        deform(pair, Settings(method, similarity, (iterations, iterations)))
    return gpu


def test_the_count_sees_every_kind_of_copy():
    with FakeGpu() as gpu:
        there = torch.zeros(3, device="cuda") + torch.arange(3, device="cuda")[1:].sum()
        assert not gpu.uploads
        there.new_tensor([1]), torch.tensor([1], device="cuda"), torch.ones(3).to(there)
        there[[0, 1]], there[torch.tensor([0])], there.copy_(torch.ones(3)), there @ there
    assert (len(gpu.uploads), len(gpu.products)) == (6, 1)


@pytest.mark.parametrize(("method", "similarity"), CHOICES)
def test_an_iteration_copies_nothing_to_the_device(method, similarity):
    register(method, similarity, 1)  # filters and constants go there once, and stay
    few, many = (register(method, similarity, iterations) for iterations in (1, 3))
    assert many.operations > 1.2 * few.operations
    assert Counter(many.uploads) == Counter(few.uploads)
    if method != "shooting" and similarity != "rc":  # their Fourier and cosine transforms are dense
        assert not many.products


def test_a_filter_on_the_device_is_as_small_as_its_band():
    band = filters.Band(np.eye(300) + np.eye(300, k=1))
    with FakeGpu():
        taps = band.taps(torch.zeros(1, device="cuda"))
    assert sum(weights.numel() for _, weights in taps) == 600


@pytest.mark.parametrize(
    "choice",
    [
        "torch.set_float32_matmul_precision('medium')",
        "matmul.fp32_precision = 'tf32'",
        "torch.backends.fp32_precision = 'tf32'",
    ],
)
def test_tf32_is_off_on_a_gpu_and_the_programs_choice_returns(choice):
    program = f"""
import torch
from atlas.execution import device
from tests.execution.fake_gpu import FakeGpu
matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
{choice}

def state():
    try:
        older = torch.get_float32_matmul_precision(), matmul.allow_tf32, cudnn.allow_tf32
    except RuntimeError:
        older = None
    return older, matmul.fp32_precision, cudnn.conv.fp32_precision

before, torch.cuda.is_available = state(), lambda: True
with FakeGpu(), device.using("cuda"):
    assert state() == (("highest", False, False), "ieee", "ieee"), state()
assert state() == before, (state(), before)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
