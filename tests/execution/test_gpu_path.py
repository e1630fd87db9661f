"""The plain torch path, which is what a GPU runs, against the numba kernels."""

import numpy as np
import pytest
import torch

import atlas
from atlas.geometry.grid import Grid
from atlas.phantom.cohort import write_cohort
from atlas.pipeline.work.finished import Finished
from atlas.recipe.model import RegistrationSettings
from atlas.registration.pair import Pair
from atlas.registration.register import deform
from tests.execution.fake_gpu import FakeGpu, pretend

SETTINGS = {"ages": [34, 36], "rounds": 2, "registration.iterations": [8, 4]}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    return write_cohort(folder, [34, 34.5, 35.5, 36], voxel_size=(3, 3.2, 3.4), oblique=True).table


@pytest.fixture(scope="module")
def with_kernels(table, tmp_path_factory):
    out = tmp_path_factory.mktemp("kernels")
    return Finished.open(atlas.build(table, out, settings=SETTINGS, workers=1, device="cpu"))


@pytest.fixture
def gpu(monkeypatch):
    pretend(monkeypatch, 8e9)
    with FakeGpu() as fake:
        yield fake


def assert_same_atlas(folder, expected):
    found = Finished.open(folder)
    assert found.grid.shape == expected.grid.shape
    for knot in range(2):
        a, b = (build.template(knot).channels["T2w"] for build in (found, expected))
        assert np.linalg.norm(a - b) < 0.003 * np.linalg.norm(b)
    for scan in range(4):
        a, b = (build.placement(scan).velocity.vectors for build in (found, expected))
        assert (a - b).norm() < 0.03 * b.norm()


def test_the_fake_gpu_has_the_rules_of_a_real_one(gpu):
    there, here = torch.ones(3, device="cuda"), torch.ones(3)
    assert (there * here.sum() + here.to(there.device) + there.new_ones(3)).cpu().tolist() == [5, 5, 5]
    with pytest.raises(RuntimeError, match="same device"):
        there.sin()[1:] + here[1:]
    with pytest.raises(TypeError, match="numpy"):
        np.asarray(there.double())


@pytest.mark.slow
def test_a_build_in_plain_torch_matches_the_kernels(table, with_kernels, tmp_path, monkeypatch):
    monkeypatch.setattr("atlas.ops.backend.PLAIN_TORCH", True)
    assert_same_atlas(atlas.build(table, tmp_path, settings=SETTINGS, workers=1, device="cpu"), with_kernels)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"rounds": 2},
        {"method": "pairwise", "template.sharpen": True},
        {"method": "independent", "registration.channels": {"T2w": 1, "dseg": 1}},
        {"growth.method": "muster", "registration.method": "demons"},
        {"growth.method": "growth", "registration.method": "shooting"},
        {"growth.method": "demons", "registration.similarity": "nmi"},
    ],
    ids=lambda settings: "-".join(map(str, settings.values()))[:20],
)
def test_a_build_on_a_fake_gpu_mixes_no_devices(cohort_of_two, tmp_path, gpu, settings):
    settings = {"ages": [34, 36], "rounds": 1, "registration.iterations": [2]} | settings
    atlas.build(cohort_of_two, tmp_path, settings=settings, workers=1, device="cuda")
    assert gpu.operations > 5000


@pytest.mark.parametrize(
    "choice",
    [{"similarity": name} for name in ("lncc", "silncc", "nmi", "ssd")]
    + [{"method": "demons"}, {"method": "shooting"}],
    ids=str,
)
def test_volumes_stay_on_the_gpu_through_a_registration(gpu, choice):
    volume = torch.rand(16, 17, 18, 1, generator=torch.Generator().manual_seed(0)).to("cuda")
    pair = Pair(volume, volume.roll(1, 0), Grid((16, 17, 18), np.eye(4)), (1.0,))
    settings = RegistrationSettings(iterations=[2, 2], **choice).schedule(1.0).from_scratch(3)
    velocity = deform(pair, settings, None)
    assert max(gpu.downloads, default=0) <= 100
    assert velocity.vectors.is_cuda and velocity.vectors.abs().max() > 0


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("workers", [1, 2])
def test_a_build_on_a_real_gpu_matches_the_cpu(table, with_kernels, tmp_path, workers):
    folder = atlas.build(table, tmp_path, settings=SETTINGS, workers=workers, device="cuda")
    assert_same_atlas(folder, with_kernels)
