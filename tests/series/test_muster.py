from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.ops import filters, matching
from atlas.registration.similarity.measures import SILNCC_SCALE, SIMILARITIES, VARIANCE_FLOOR
from atlas.series import muster
from atlas.series.model import Series, SeriesSettings
from benchmarks.growth_model import smooth_noise

SHAPE = (28, 30, 26)


def test_silncc_is_the_residual_of_a_line_fitted_in_the_window():
    fixed, moving = np.random.default_rng(0).normal(size=(2, 5, 5, 5))
    fixed += 2 * moving
    weight = torch.zeros(5, 5, 5, dtype=torch.float64)
    weight[2, 2, 2] = 1
    window = (slice(1, 4),) * 3
    residual = np.polyfit(moving[window].ravel(), fixed[window].ravel(), 1, full=True)[1][0] / 27
    loss = SIMILARITIES["silncc"](torch.tensor(fixed), torch.tensor(moving), weight)
    assert float(loss) / SILNCC_SCALE == pytest.approx(residual, abs=10 * VARIANCE_FLOOR)


@pytest.mark.parametrize("similarity", ["silncc", "lncc"])
def test_the_gradient_is_that_of_the_loss_over_all_pairs(swelling, similarity):
    series = swelling(SHAPE, (0.0, 1.0, 2.0, 3.0)).series
    series = replace(series, images=[filters.gaussian(image, 1.0) for image in series.images])
    grid, lattice = series.grid, series.grid.coarser()
    velocities = smooth_noise(3, series, 0.2, 0)
    leaf = velocities.clone().requires_grad_()
    growth, loss = (
        Growth((0, 1, 2, 3), np.zeros((4, 3, 3)), np.zeros(3), [Field.from_voxels(v, lattice) for v in leaf]),
        0,
    )
    for i, j in permutations(range(4), 2):
        moved = resample(Image(series.images[j][..., 0], grid), grid, growth.transform(i, j)).data
        weight = matching.Region.of(series.region([i], margin=2)).weight
        loss = loss + SIMILARITIES[similarity](series.images[i][..., 0], moved, weight) / 4
    expected = filters.gaussian(torch.autograd.grad(loss, leaf)[0].movedim(0, 3), 1.0)
    found = filters.gaussian(2 * muster.AllPairs(series, similarity).gradient(velocities).movedim(0, 3), 1.0)
    assert (found - expected).norm() < 0.2 * expected.norm()


def test_the_temporal_penalty_is_of_rates_and_passes_over_a_repeated_age(swelling):
    series = swelling((12, 12, 12), (0.0, 1.0, 1.0, 4.0)).series
    rate, other = smooth_noise(2, series, 1.0, 0)

    def gradient(*velocities):
        out = torch.zeros(3, *rate.shape)
        muster.add_penalty_gradient(torch.stack(velocities), series, SeriesSettings(smoothness=0), out)
        return out

    assert gradient(rate, other, 3 * rate).abs().max() < 1e-6
    slowed = gradient(rate, other, rate)
    assert (slowed[0] * rate).sum() > 0 > (slowed[2] * rate).sum()
    assert not slowed[1].any()


def test_a_misplaced_visit_is_put_right_even_under_stiff_penalties(swelling):
    truth = swelling(SHAPE, (0.0, 1.0, 2.0), speed=0)
    turn = Rotation.from_rotvec([3, -2, 4], degrees=True).as_matrix()
    pose = affine.from_parts(turn, [1.0, -0.7, 0.5], truth.grid.corners().mean(0))
    series = replace(truth.series, images=[truth.image(0), truth.image(0, pose), truth.image(0)])
    expected = Transform(np.linalg.inv(pose)).dense(truth.grid)

    def error(rigid):
        step = muster.estimate(
            series, SeriesSettings(iterations=(0, 25, 15), smoothness=30, rigid=rigid)
        ).steps[0]
        return truth.size(expected.plus(field.exp(step), -1))

    assert error(True) < min(0.15, error(False) / 3)


def test_bias_and_contrast_do_not_mislead_it(swelling):
    truth = swelling(SHAPE, (0.0, 1.5, 3.0))
    gain = torch.linspace(0.7, 1.3, SHAPE[0])[:, None, None, None]
    first, second, third = (image.clamp(min=0) for image in truth.series.images)
    series = replace(truth.series, images=[first * gain, second**1.2, 0.6 * third])
    assert max(truth.errors(muster.estimate(series, SeriesSettings(iterations=(0, 20, 15))).steps)) < 0.3


def test_a_faint_series_is_followed_as_well_under_a_smoothness_as_much_lower(swelling):
    """SiLNCC scales with the square of the contrast, so both fits have nearly the same energy."""
    truth, errors = swelling((44, 40, 1), (0.0, 2.0)), []
    for contrast in (1.0, 0.25):
        series = Series([1 + contrast * image for image in truth.series.images], truth.times, truth.grid)
        settings = SeriesSettings(iterations=(0, 15, 10), smoothness=0.2 * contrast**2)
        errors += truth.errors(muster.estimate(series, settings).steps)
    assert errors[1] < 1.2 * errors[0]
