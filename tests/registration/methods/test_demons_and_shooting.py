"""Both methods on a textured ball whose deformation is known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import fft
from scipy.spatial.transform import Rotation

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.ops import filters
from atlas.registration import quality
from atlas.registration.methods import shooting
from atlas.registration.pair import Pair
from atlas.registration.register import deform
from atlas.registration.settings import Settings
from atlas.registration.similarity import residuals
from atlas.registration.similarity.measures import SIMILARITIES

VOLUME, SLICE = (32, 30, 28), (56, 1, 52)
ITERATIONS = (12, 12)


class Ball:
    def __init__(self, shape=SLICE):
        linear = Rotation.from_euler("xyz", [25, -10, 40], degrees=True).as_matrix() * [1.4, 1.5, 1.6]
        self.grid = Grid(shape, affine.from_parts(linear, [-60, 20, 35]))
        self.points = np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2
        self.half = np.array(shape) / 2
        radius = np.linalg.norm(self.points / self.half, axis=-1, keepdims=True)
        self.shift = np.array([2.0, -1.0, 1.5]) * (self.half > 1) * np.exp(-((radius / 0.6) ** 2))
        self.truth = Field.from_voxels(torch.tensor(self.shift).float(), self.grid)
        self.inside = torch.tensor(radius[..., 0] < 0.6)
        self.pair = Pair(self.image(1), self.image(0), self.grid)

    def image(self, amount):
        points, rng = self.points + amount * self.shift, np.random.default_rng(0)
        texture = np.cos(points @ rng.normal(0, 0.5, (3, 40)) + rng.uniform(0, 7, 40)).sum(-1) / 20
        edge = 1 + np.exp((np.linalg.norm(points / self.half, axis=-1) - 0.75) / 0.03)
        return torch.tensor((1 + texture) / edge).float()[..., None]

    def error(self, velocity, amount=1.0, where=True):
        """The mean distance from `amount` times the truth, over the truth's mean length."""
        miss = field.exp(velocity).on(self.grid).vectors - amount * self.truth.vectors
        chosen = self.inside & where
        return float(miss.norm(dim=-1)[chosen].mean() / self.truth.vectors.norm(dim=-1)[chosen].mean())


@pytest.fixture(params=["demons", "shooting"])
def settings(request):
    return Settings(request.param, iterations=ITERATIONS)


@pytest.mark.parametrize("shape", [VOLUME, SLICE, (52, 56, 1)])
def test_recovers_a_known_deformation_despite_bias_and_gain(settings, shape):
    ball = Ball(shape)
    bias = torch.tensor(1.3 * np.exp(0.4 * ball.points[..., :1] / ball.half[0])).float()
    velocity = deform(replace(ball.pair, moving=ball.pair.moving * bias), settings)
    assert ball.error(velocity) < 0.15
    assert field.jacobian(field.exp(velocity)).min() > 0
    assert all(velocity.in_voxels()[..., axis].abs().max() < 1e-4 for axis in range(3) if shape[axis] == 1)


@pytest.mark.parametrize("similarity", ["silncc", "ssd", "nmi"])
def test_every_similarity_works(settings, similarity):
    ball = Ball()
    assert ball.error(deform(ball.pair, replace(settings, similarity=similarity))) < 0.3


@pytest.mark.parametrize(
    ("method", "similarity", "voxels"),
    [("demons", "ssd", 1e-3), ("demons", "lncc", 1e-3), ("shooting", "ssd", 1e-3), ("shooting", "lncc", 0.1)],
)
def test_equal_images_stay_put(method, similarity, voxels):
    """Shooting deforms one image only, and `lncc` gains a little from steepening that one's faint edges."""
    ball = Ball()
    velocity = deform(replace(ball.pair, fixed=ball.pair.moving), Settings(method, similarity, ITERATIONS))
    assert velocity.on(ball.grid).in_voxels().norm(dim=-1)[ball.inside].mean() < voxels


@pytest.mark.parametrize(("weights", "amount"), [((5.0, 0.1), 1), ((0.0, 2.0), -1)])
def test_the_heavier_channel_wins(settings, weights, amount):
    ball = Ball()
    fixed, moving = torch.cat([ball.image(1), ball.image(-1)], 3), ball.image(0).repeat(1, 1, 1, 2)
    assert ball.error(deform(Pair(fixed, moving, ball.grid, weights), settings), amount) < 0.2


def test_what_was_not_seen_does_not_pull(settings):
    ball = Ball()
    seen = torch.tensor(ball.points[..., 0] < 0)
    pair = replace(ball.pair, fixed=torch.where(seen[..., None], ball.image(1), ball.image(-1)))
    covered = replace(pair, coverage=torch.tensor(ball.points[..., 0] < -2).float())
    assert ball.error(deform(pair, settings), where=~seen) > 1.4
    assert ball.error(deform(covered, settings), where=~seen) < 1


def test_a_warm_start_on_another_grid_is_kept(settings):
    ball, brief = Ball(), replace(settings, iterations=(1,))
    start = deform(ball.pair, settings).on(ball.grid.region((-3, 0, -2), (64, 1, 60)))
    assert ball.error(deform(ball.pair, brief, start)) < 0.15
    assert ball.error(deform(ball.pair, brief, start.scaled(0))) > 0.4


def test_a_trailing_zero_skips_the_finest_level(settings):
    ball = Ball()
    skipped = deform(ball.pair, replace(settings, iterations=(12, 0)))
    coarse = deform(ball.pair.reduced(), replace(settings, iterations=(12,)))
    assert ball.error(skipped) < 0.4
    torch.testing.assert_close(skipped.on(coarse.grid).vectors, coarse.vectors, atol=1e-4, rtol=0)


def test_plain_torch_agrees_with_the_kernels(settings, monkeypatch):
    ball, brief = Ball(VOLUME), replace(settings, iterations=(2, 2))
    fast = deform(ball.pair, brief)
    monkeypatch.setattr("atlas.ops.backend.PLAIN_TORCH", True)
    torch.testing.assert_close(deform(ball.pair, brief).vectors, fast.vectors, atol=0.02, rtol=0)


def test_swapping_the_images_negates_the_demons_velocity():
    pair, settings = Ball().pair, Settings("demons", iterations=ITERATIONS)
    swapped = deform(Pair(pair.moving, pair.fixed, pair.grid), settings)
    torch.testing.assert_close(-swapped.vectors, deform(pair, settings).vectors, atol=1e-3, rtol=0)


def test_the_logarithm_reproduces_the_geodesics_end():
    ball = Ball(VOLUME)
    shot = shooting.match(ball.pair, Settings(iterations=(6, 4)))
    assert quality.logarithm_error(shot.logarithm(), shot.displacement, ball.inside)["max"] < 0.05
    assert quality.logarithm_error(shot.displacement, shot.displacement, ball.inside)["max"] > 0.2


@pytest.mark.parametrize("stride", [1, 2])
def test_the_gradient_of_the_whole_energy_matches_finite_differences(stride):
    """On smooth images, where central differences are within some 5% of the interpolation's slope."""
    ball, settings = Ball(), Settings(similarity="ssd", diffusion=20)
    fixed, moving = (filters.gaussian(image, 2.0).double() for image in (ball.pair.fixed, ball.pair.moving))
    geodesics = shooting.geodesics_on(ball.grid.finer(stride), settings, None, fixed, stride)
    energy = shooting.Energy(Pair(fixed, moving, ball.grid), geodesics, settings, stride)
    velocity = energy.minimise(fixed.new_zeros((3, *geodesics.spectrum.shape)), 1)[0] / 2
    gradient = energy.evaluate(velocity)[1]()
    for direction in (velocity, gradient / geodesics.metric):
        step = direction * 1e-3 / direction.norm()
        change = (energy.evaluate(velocity + step)[0] - energy.evaluate(velocity - step)[0]) / 2
        assert float((gradient * step).sum()) == pytest.approx(change, rel=0.1)


def test_flipping_the_axes_does_not_change_the_result(settings):
    ball, brief = Ball((49, 1, 45)), replace(settings, iterations=(4, 4))
    grid = Grid(ball.grid.shape, ball.grid.affine @ affine.from_parts(np.diag([-1, 1, 1]), [48, 0, 0]))
    flipped = deform(Pair(ball.pair.fixed.flip(0), ball.pair.moving.flip(0), grid), brief)
    plain = deform(ball.pair, brief)
    torch.testing.assert_close(flipped.on(plain.grid).vectors, plain.vectors, atol=0.01, rtol=0)


def test_a_measure_that_equals_ssd_has_the_difference_as_its_residual(monkeypatch):
    monkeypatch.setitem(SIMILARITIES, "other", SIMILARITIES["ssd"])
    a, b, weight = torch.rand((3, 7, 9, 5), generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(
        residuals.residuals(a, b, weight, "other"), (weight * (a - b), weight * (b - a))
    )


def test_residual_complexity_matches_scipys_cosine_transform():
    difference = np.random.default_rng(0).normal(size=(7, 9, 5))
    expected = np.log(fft.dctn(difference, norm="ortho") ** 2 / 0.05 + 1).sum()
    assert float(residuals.residual_complexity(torch.tensor(difference))) == pytest.approx(expected)
