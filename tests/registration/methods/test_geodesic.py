"""Band-limited geodesics against FFTs on a dense grid, traced particles and autograd."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from atlas.registration.methods import lbfgs
from atlas.registration.methods.geodesic import Geodesics
from atlas.registration.methods.spectrum import Spectrum

DOUBLE = torch.zeros(0, dtype=torch.float64)
PERIODS = {"3D": (24, 28, 26), "2D": (30, 1, 26)}


def space(periods, highest):
    return Geodesics(Spectrum(periods, [highest if p > 1 else 0 for p in periods], DOUBLE), 3.0, 3.0)


def random_field(geodesics, longest, highest=2, seed=0):
    """A field within the lowest frequencies, whose largest component is `longest` voxels."""
    spectrum = geodesics.spectrum
    shape = [2 * highest + 1 if p > 1 else 1 for p in spectrum.periods]
    vectors = torch.tensor(np.random.default_rng(seed).normal(size=(3, *shape)))
    vectors[[p == 1 for p in spectrum.periods]] = 0
    vectors = spectrum.resized(vectors) / geodesics.metric
    return vectors * longest / spectrum.values(vectors).abs().max()


def dense(geodesics, coefficients):
    return geodesics.spectrum.sampled(coefficients, geodesics.spectrum.periods).numpy()


def filtered(values, gain):
    return np.fft.ifftn(np.fft.fftn(values, axes=(-3, -2, -1)) * gain, axes=(-3, -2, -1)).real


@pytest.mark.parametrize("periods", PERIODS.values(), ids=PERIODS)
def test_epdiff_is_the_truncated_equation_without_aliasing(periods):
    geodesics = space(periods, 5)
    velocity = random_field(geodesics, 2.0, highest=5)
    cycles = np.meshgrid(*(np.fft.fftfreq(p) for p in periods), indexing="ij")
    metric = (1 - 2 * 3.0 * sum(np.cos(2 * np.pi * c) - 1 for c in cycles)) ** 3
    band = np.all([np.abs(c * p) < 5.5 for c, p in zip(cycles, periods, strict=True)], 0)
    v = dense(geodesics, velocity)
    m = filtered(v, metric)
    dv, dm = (np.stack([filtered(f, 2j * np.pi * c) for c in cycles], 1) for f in (v, m))
    terms = np.einsum("ji...,j...->i...", dv, m) + np.einsum("ij...,j...->i...", dm, v) + m * np.trace(dv)
    rate = (geodesics.evolve(velocity, 1e-4) - geodesics.evolve(velocity, -1e-4)) / 2e-4
    np.testing.assert_allclose(dense(geodesics, rate), -filtered(terms, band / metric), atol=1e-6)


def test_a_geodesic_keeps_its_speed():
    geodesics = space(PERIODS["3D"], 5)
    start = random_field(geodesics, 3.0)
    end = geodesics.shoot(start, 4)[0]
    assert (end - start).norm() > 0.1 * start.norm()
    before, after = (float((geodesics.metric * v**2).sum()) for v in (start, end))
    assert after == pytest.approx(before, rel=1e-3)


@pytest.mark.parametrize("periods", PERIODS.values(), ids=PERIODS)
def test_the_displacement_takes_traced_particles_back(periods):
    def at(coefficients, points):
        volumes = dense(geodesics, coefficients)
        return np.array([ndimage.map_coordinates(volume, points, mode="grid-wrap") for volume in volumes])

    geodesics = space(periods, 7)
    velocity = random_field(geodesics, 2.5)
    start = np.random.default_rng(1).random((3, 200)) * (np.array(periods)[:, None] - 1)
    points, now = start, velocity
    for _ in range(10):  # the midpoint rule
        halfway = geodesics.evolve(now, 0.05)
        points, now = points + 0.1 * at(halfway, points + 0.05 * at(now, points)), geodesics.evolve(now, 0.1)
    back = points + at(geodesics.shoot(velocity, geodesics.steps_for(velocity))[1], points)
    assert np.abs(points - start).max() > 1.5
    assert np.abs(back - start).max() < 0.03


def gradient_error(periods, highest, steps):
    """Of the adjoint Jacobi gradient, relative to autograd's, in the metric's own norm."""
    geodesics = space(periods, highest)
    velocity = random_field(geodesics, 2.5).requires_grad_()
    final, displacement = geodesics.shoot(velocity, steps)
    miss = displacement - random_field(geodesics, 2.0, seed=1)
    (exact,) = torch.autograd.grad(miss.square().sum() / 2, velocity)
    ours = geodesics.pull_back(final.detach(), displacement.detach(), miss.detach(), steps)
    return float(
        (((ours - exact) ** 2 / geodesics.metric).sum() / (exact**2 / geodesics.metric).sum()).sqrt()
    )


@pytest.mark.parametrize("periods", PERIODS.values(), ids=PERIODS)
def test_the_adjoint_gradient_converges_to_autograd(periods):
    errors = [gradient_error(periods, highest, steps) for highest, steps in ((3, 1), (5, 2), (10, 4))]
    assert errors[0] > errors[1] > errors[2]
    assert errors[1] < 1e-2
    assert errors[2] < 2e-4


def test_lbfgs_crosses_rosenbrocks_valley():
    def objective(point):
        point = point.clone().requires_grad_()
        value = (1 - point[0]) ** 2 + 100 * (point[1] - point[0] ** 2) ** 2
        return float(value.detach()), lambda: torch.autograd.grad(value, point)[0]

    point, value = lbfgs.minimise(objective, DOUBLE.new_tensor([-1.2, 1]), 100, lambda step: 4 * step.norm())
    np.testing.assert_allclose(point, [1, 1], atol=1e-3)
    assert value < 1e-6
