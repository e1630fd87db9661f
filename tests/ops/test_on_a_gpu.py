"""What the plain torch operations ask of a GPU, counted on a pretended one."""

import subprocess
import sys
from collections import Counter
from contextlib import nullcontext

import numpy as np
import pytest
import torch

from atlas.geometry.grid import Grid
from atlas.ops import filters, sampling, sums
from atlas.registration.pair import Pair
from atlas.registration.register import deform
from atlas.registration.settings import Settings
from tests.execution.fake_gpu import Costs, FakeGpu
from tests.shapes import smooth

CHOICES = [("svffd", name) for name in ("lncc", "silncc", "nmi", "ssd")]
CHOICES += [("demons", "lncc"), ("demons", "rc"), ("shooting", "lncc")]


def register(method, similarity, iterations, gpu=None):
    with nullcontext(gpu) if gpu else FakeGpu() as gpu:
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


def test_the_costs_include_autograd_and_every_kind_of_read_back():
    with FakeGpu() as gpu:
        there = torch.ones(3, device="cuda", requires_grad=True)
        index = torch.zeros(3, dtype=torch.int64, device="cuda")
        with Costs(gpu) as cost:
            torch.autograd.grad(there[1:].sin().sum(), there)
        assert cost.launches["cos"] == 1 and "slice" not in cost.launches and not cost.read_backs
        with Costs(gpu) as cost, torch.no_grad():
            float(there[0]), there.cpu(), there.tolist(), there.nonzero(), there[there > 0]
            there.index_add(0, index, there), index.index_add(0, index, index)
    assert (cost.read_backs, cost.unordered) == (5, ["index_add"])


@pytest.mark.parametrize(("method", "similarity"), CHOICES)
def test_a_registration_sums_no_floats_in_an_unfixed_order(method, similarity):
    with FakeGpu() as gpu, Costs(gpu) as cost:
        register(method, similarity, 1, gpu)
    assert cost.launches.total() > 100 and not cost.unordered


def test_the_gradient_in_a_volume_is_grid_samples_but_in_a_fixed_order():
    volume, at = smooth((5, 6, 7, 2)).double(), 3 + 3 * smooth((8, 9, 10, 3), 0.5).double()
    normalised = (2 * at / torch.tensor([4, 5, 6]) - 1).flip(-1)[None]
    stack = volume.movedim(3, 0)[None].clone().requires_grad_()
    values = torch.nn.functional.grid_sample(stack, normalised, padding_mode="border", align_corners=True)
    (expected,) = torch.autograd.grad(values.square().sum(), stack)
    with FakeGpu() as gpu, Costs(gpu) as cost:
        there = volume.to("cuda").requires_grad_()
        (found,) = torch.autograd.grad(sampling.linear(there, at.to("cuda")).square().sum(), there)
    np.testing.assert_allclose(found, expected[0].movedim(0, 3), atol=1e-9)
    assert not cost.unordered


@pytest.mark.parametrize("scale", [0, 1e-12, 1, 1e20])
def test_sums_by_index_are_numpys_to_the_last_digits(scale):
    random = np.random.default_rng(0)
    index, values = (
        random.integers(5, size=100_000),
        (scale * random.normal(1, 9, 100_000)).astype(np.float32),
    )
    found = sums.by_index(torch.tensor(index), torch.tensor(values), 6)
    np.testing.assert_allclose(found, np.bincount(index, values, 6), rtol=3e-7)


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
