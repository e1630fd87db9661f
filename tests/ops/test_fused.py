"""Each fused kernel against its plain torch twin, under Triton's interpreter, and compiled for 3 cards."""

import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.utils._pytree import tree_map_only

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.ops import agreement, backend, filters, gpu, matching, sampling, sums
from atlas.ops.labels import Ballot, Votes
from atlas.registration.methods import svffd
from atlas.registration.pair import Pair
from atlas.registration.settings import Settings
from tests.execution.fake_gpu import CUDA, Costs, FakeGpu, fused_gpu
from tests.ops.test_twins import MATRIX, scattered
from tests.shapes import oblique, points, smooth, turn

shapes = pytest.mark.parametrize("shape", [(13, 12, 19), (14, 11, 1), (1, 2, 17)], ids=str)


@pytest.fixture
def twins(monkeypatch):
    """Require that a function of tensors launches a kernel, and that it gives what plain torch does."""

    def call(kernel, function, *inputs, tolerance=2e-5):
        with monkeypatch.context() as plain:
            plain.setattr(backend, "PLAIN_TORCH", True)
            expected = function(*tree_map_only(torch.Tensor, torch.clone, inputs))
        with fused_gpu() as fake:
            found = function(*tree_map_only(torch.Tensor, lambda tensor: tensor.to(CUDA), inputs)).cpu()
        assert kernel in fake.kernels and expected.abs().max() > 0
        torch.testing.assert_close(found, expected, rtol=0, atol=tolerance * float(expected.abs().max()))
        return found.numpy()

    return call


def every_kernel():
    names = {path.stem for path in Path(gpu.__file__).parent.glob("*.py")} - {"__init__"}
    sources = {name: Path(import_module(f"atlas.ops.gpu.{name}").__file__).read_text() for name in names}
    return {
        f"{name}.{definition.partition('(')[0]}"
        for name, source in sources.items()
        for definition in source.split("@kernel\ndef ")[1:]
    }


@shapes
@pytest.mark.parametrize("channels", [(), (2,)], ids=str)
@pytest.mark.parametrize("interpolate", [sampling.linear, sampling.cubic])
def test_interpolation(twins, shape, channels, interpolate):
    twins(f"sampling.{interpolate.__name__}", interpolate, smooth((*shape, *channels), 1), scattered(shape))


def test_positions_that_are_not_numbers_stay_inside_the_volume():
    with fused_gpu():
        at = torch.tensor([[np.nan, 1, 1], [np.inf, -np.inf, 1e30]], device=CUDA)
        for interpolate in (sampling.linear, sampling.cubic):
            assert interpolate(torch.ones(4, 4, 4, device=CUDA), at).tolist() == [1, 1]
            assert interpolate(torch.ones(4, 4, 4, device=CUDA), at[:0]).tolist() == []


@shapes
def test_points(twins, shape):
    at = scattered(shape)
    twins("sampling.inside", lambda p: sampling.inside(p, shape, np.array([-1, 0, 0])), at, tolerance=0)
    twins("sampling.transform_points", lambda p: sampling.transform_points(MATRIX, p.transpose(0, 2)), at)
    turned = affine.from_parts(turn(10, 20, -30), (1, 2, 0.5))
    twins("sampling.affine_positions", lambda v: sampling.on_grid(v, (9, 7, 11), turned), smooth(shape))


@pytest.mark.parametrize("mode", ["linear", "cubic"])
def test_resampling_between_oblique_grids(twins, mode):
    source = oblique()
    centre = source.world(np.array(source.shape) / 2)
    matrix = affine.from_parts(turn(5, 10, -15), centre - turn(5, 10, -15) @ centre)
    grid = oblique((17, 25, 14), (1.3, 1, 1.4)).moved(matrix)
    lattice = source.coarser()

    def pulled(volume, vectors):
        return resample(Image(volume, source), grid, Transform(matrix, Field(vectors, lattice)), mode).data

    volume, vectors = smooth(source.shape), smooth((*lattice.shape, 3))
    found = twins("sampling.positions", pulled, volume, vectors, tolerance=1e-4)
    assert 0.1 < (found == 0).mean() < 0.9
    if mode == "linear":

        def linear(values, where, world):
            indices = np.moveaxis(affine.apply(where.inverse, world), -1, 0)
            return ndimage.map_coordinates(values.numpy(), indices, order=1, mode="nearest")

        shifts = np.stack([linear(part, lattice, points(grid)) for part in vectors.unbind(-1)], -1)
        expected = linear(volume, source, affine.apply(matrix, points(grid) + shifts))
        np.testing.assert_allclose(found[found != 0], expected[found != 0], atol=1e-4)


@shapes
def test_fields_on_an_oblique_grid(twins, shape):
    grid, a, b = oblique(shape), smooth((*shape, 3)), smooth((*shape, 3), seed=1)
    twins("sampling.carry", lambda a, b: field.compose(Field(a, grid), Field(b, grid)).vectors, a, b)
    twins("sampling.carry", lambda a: field.exp(Field(a, grid), -0.7, 1).vectors, a)


@shapes
@pytest.mark.parametrize("channels", [(), (3,)], ids=str)
def test_filters(twins, shape, channels):
    volume = smooth((*shape, *channels), 0.5)
    twins("filters.along", filters.reduce, volume)
    twins("filters.along", lambda v: filters.enlarge(v, [2 * n for n in shape]), volume)
    found = twins("filters.along", lambda v: filters.derivative(v, 1), volume)
    np.testing.assert_allclose(found, np.gradient(volume.numpy(), axis=1), atol=1e-5)


@pytest.mark.parametrize("channels", [(), (3,)], ids=str)
@pytest.mark.parametrize("count", [2, 3])
def test_weighted_sums(twins, channels, count):
    values = smooth((5, 6, 7, *channels))
    weight = smooth((5, 6, 7, *[1] * len(channels)), seed=1)

    def added(values, weight):
        totals = [torch.ones_like(like).mT.contiguous().mT for like in (weight, values, values)[:count]]
        sums.add_moments(values, weight, totals)  # in place, though they are not contiguous
        return torch.cat([total.flatten() for total in totals])

    expected = torch.cat(
        [1 + term.flatten() for term in (weight, weight * values, weight * values**2)[:count]]
    )
    np.testing.assert_allclose(twins("filters.add_moments", added, values, weight), expected, atol=1e-5)


@shapes
def test_the_steps_of_an_iteration(twins, shape):
    """The weight reaches the faces, where windows are smaller and differences one-sided."""
    a, b, to_a, to_b = (1 + 0.5 * smooth(shape, 1, seed) for seed in range(4))
    shift, weight = smooth((*(n // 2 + 1 for n in shape), 3)), smooth(shape, 1, seed=5).clamp(min=0)

    def warped(a, shift, weight):
        return matching.warp(a, shift, matching.Region(weight, None), torch.zeros_like(a))

    def slopes(a, b, weight, signed):
        buffers = torch.zeros_like(a), torch.zeros_like(a)
        region = matching.Region(weight, None)
        return torch.stack(matching.correlation_gradients(a, b, 1e-2, region, buffers, signed))

    def pulled(a, b, weight, *out):
        curves = (0.8, 0.5, 2), (1.2, 1, 0.5)
        matching.add_difference(a, b, curves, (0.1, 0.3, 5), matching.Region(weight, None), out)
        return torch.stack(out)

    def force(a, b, to_a, to_b, out):
        matching.add_force(a, b, to_a, to_b, matching.Region(a, None), out)
        return out

    twins("sampling.warp", warped, a, shift, weight)
    for signed in (False, True):
        twins("matching.correlation_gradients", slopes, a, b, weight, signed, tolerance=2e-4)
    twins("matching.add_difference", pulled, a, b, weight, to_a, to_b)
    twins("matching.add_force", force, a, b, to_a * weight, to_b * (to_b > 1), shift)


@shapes
def test_penalties_and_adam(twins, shape):
    def penalised(values, out):
        matching.add_penalty_gradient(values, 0.7, 0.2, 0.5, out)
        return out

    def descended(values, slope):
        adam = matching.Adam(values, 0.1)
        for factor in (1, -0.5, 2):
            adam.step(slope * factor, 0.1)
        return values

    inputs = smooth((*shape, 3), 0.7), smooth((*shape, 3), seed=1)
    twins("matching.add_penalty_gradient", penalised, *inputs)
    twins("matching.adam", descended, *inputs)


@shapes
def test_votes_are_interpolated_indicators(twins, shape):
    values, weight = [2, 7, 9, 2**30], smooth((7, 8, 9)).clamp(min=0)
    labels = torch.tensor([0, 2, 7, 2**30], dtype=torch.int32)[(smooth(shape, 1) + 1.5).clamp(0, 3).long()]
    near = sampling.transform_points(affine.from_parts(turn(20, 5, -10) * 0.3, (0.2, 0, 1)), scattered(shape))
    places = [near, scattered(shape)]  # the second makes the boxes grow

    def dense(labels, weight, places):
        votes, out = Votes(values, (7, 8, 9), weight.device), weight.new_zeros(4, 7, 8, 9)
        for at, share in zip(places, (weight * (weight > 1), weight), strict=True):
            votes.add(Ballot(labels, values), at, share)
        for value, start, patch in votes.patches():
            out[values.index(value)][tuple(map(slice, start, start + patch.shape))] = patch
        return out

    def indicator(value, at):
        return ndimage.map_coordinates((labels == value).double(), at.movedim(-1, 0), order=1, mode="nearest")

    first = (weight > 1).numpy()
    expected = [(indicator(v, near) * first + indicator(v, places[1])) * weight.numpy() for v in values]
    np.testing.assert_allclose(twins("labels.vote", dense, labels, weight, places), expected, atol=1e-5)


def registered(fixed, moving, iterations):
    pair = Pair(fixed, moving, oblique(fixed.shape[:3], (1, 1.05, 0.95)))
    return svffd.register(pair, Settings(iterations=(iterations,))).vectors


IMAGES = [(1 + 0.3 * smooth((19, 20, 21, 1), 1.5)).roll(shift, 0) for shift in (0, 1)]


def test_a_registration_on_an_oblique_grid(twins):
    twins("matching.adam", registered, *IMAGES, 2, tolerance=1e-3)


def test_a_default_iteration_takes_17_launches_and_no_read_back():
    with fused_gpu() as fake:
        images, costs, uploads = [image.to(CUDA) for image in IMAGES], [], []
        registered(*images, 1)  # filters go to the device once, and stay
        for iterations in (1, 2):
            before = len(fake.uploads)
            with Costs(fake) as cost:
                registered(*images, iterations)
            costs.append(cost)
            uploads.append(len(fake.uploads) - before)
    one, two = costs
    assert (two.launches - one.launches).total() == 17
    assert (two.read_backs, uploads[1]) == (one.read_backs, uploads[0])
    assert "matching.add_difference" in two.launches  # a cold start, whose iterations do the most


@pytest.mark.parametrize(("shape", "launches"), [((17, 25, 14), 3), ((9, 8, 1), 4)])
@pytest.mark.parametrize("channels", [(), (2,)], ids=str)
def test_a_cubic_resampling_takes_at_most_four_launches(shape, launches, channels):
    source = oblique()
    with fused_gpu() as fake:
        image = Image(smooth((*source.shape, *channels)).to(CUDA), source)
        deformation = Field(smooth((*source.coarser().shape, 3)).to(CUDA), source.coarser())
        fake.uploads.clear()
        with Costs(fake) as cost:
            resample(image, oblique(shape), Transform(np.eye(4), deformation), "cubic")
    assert (cost.launches.total(), cost.read_backs, fake.uploads) == (launches, 0, [])


@pytest.mark.parametrize("count", [2, 12])
def test_a_scans_votes_are_read_back_once_however_many_labels_it_has(count):
    values, shape = list(range(1, count + 1)), (7, 8, 9)
    labels = torch.arange(504, dtype=torch.int32).reshape(shape) % (count + 1)
    with fused_gpu() as fake:
        votes, ballot = Votes(values, shape, CUDA), Ballot(labels.to(CUDA), values)
        at, weight = scattered(shape).to(CUDA), torch.ones(shape, device=CUDA)
        with Costs(fake) as cost:
            votes.add(ballot, at, weight)
        assert len(list(votes.patches())) == count
    assert cost.read_backs == 1 and cost.launches.total() <= 9


def test_tensors_beyond_32_bit_offsets_or_with_gradients_are_left_to_plain_torch():
    with fused_gpu() as fake:
        one = torch.ones(1, device=CUDA)
        assert backend.use_fused(one.expand(2**30)) and not backend.use_fused(one, one.expand(2**31))
        assert not backend.use_fused(one, makes=2**31) and not backend.use_fused(one.double())
        assert not backend.use_fused(one, torch.ones(1))
        at = scattered((5, 6, 7)).to(CUDA).requires_grad_()
        assert sampling.linear(smooth((5, 6, 7)).to(CUDA), at).requires_grad and not fake.kernels


def test_the_self_check_tries_every_kernel_and_switches_them_on():
    with FakeGpu(triton=True) as fake:
        assert not backend.FUSED
        assert agreement.choose_kernels(CUDA) is None
        assert backend.FUSED and set(fake.kernels) == every_kernel()
        assert agreement.disagreement(CUDA, agreement.BRIEF) is None


@pytest.mark.parametrize("kernel", ["sampling.carry", "sampling.inside"])
def test_a_kernel_that_disagrees_leaves_plain_torch_in_use(kernel, monkeypatch):
    with FakeGpu(triton=True), monkeypatch.context() as patches:
        run = gpu.run

        def slightly_wrong(name, count, out, *arguments):
            run(name, count, out, *arguments)
            out *= 1.001 if name == kernel else 1

        patches.setattr(gpu, "run", slightly_wrong)
        assert "other results than plain torch" in agreement.choose_kernels(CUDA)
        assert not backend.FUSED


def test_the_self_check_says_why_the_kernels_stay_off(monkeypatch):
    pytest.importorskip("triton")
    with FakeGpu():
        assert "RuntimeError: no kernel image" in agreement.choose_kernels(CUDA) and not backend.FUSED
        assert "NVIDIA" in agreement.choose_kernels(torch.device("cpu"))
        monkeypatch.setitem(sys.modules, "triton", None)
        assert "not installed" in agreement.choose_kernels(CUDA) and not backend.FUSED
        monkeypatch.setattr(backend, "PLAIN_TORCH", True)
        assert "ATLAS_KERNELS" in agreement.choose_kernels(CUDA) and not backend.FUSED


def test_the_operations_do_not_import_triton():
    program = "import sys, atlas.ops.agreement, atlas.geometry.image; sys.exit('triton' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("card", ["75", "80", "90"])
def test_every_kernel_compiles_once_for_all_sizes_without_atomic_sums(card, tmp_path):
    pytest.importorskip("triton")
    variables = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command, root = [sys.executable, "-m", "tests.ops.compile_fused", card], Path(__file__).parents[2]
    found = json.loads(subprocess.check_output(command, env=variables, cwd=root))[card]
    assert set(found) == every_kernel()
    for name, (binary, *others) in found.items():
        assert not others, name
        assert binary["bytes"] > 1000 and binary["target"] == card and not binary["doubles"], name
        assert all(atomic.endswith(("min.s32", "max.s32")) for atomic in binary["atomics"]), name
    assert found["labels.widen"][0]["atomics"]


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_real_gpu_takes_the_fused_kernels_and_repeats_its_bytes(monkeypatch):
    monkeypatch.setattr(backend, "FUSED", False)
    assert agreement.choose_kernels(CUDA) is None
    first, second = (registered(*(image.to(CUDA) for image in IMAGES), 10) for _ in range(2))
    assert torch.equal(first, second)
