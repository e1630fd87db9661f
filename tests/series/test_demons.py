from dataclasses import replace

import numpy as np
import pytest
import torch

from atlas.geometry.field import Field
from atlas.series import demons
from atlas.series.model import SeriesSettings

SHAPE = (48, 44, 1)


def steps(series, **choices):
    return demons.estimate(series, SeriesSettings("demons", **choices)).steps


@pytest.mark.parametrize("prior", ["uniform", "adaptive"])
@pytest.mark.parametrize("times", [(0, 1, 2), (0, 2, 3), (0, 1, 1, 3)])
def test_the_prior_continues_the_motion_where_the_last_image_is_missing(swelling, prior, times):
    case = swelling(SHAPE, times)
    seen = [torch.ones(SHAPE)] * (len(times) - 1) + [torch.zeros(SHAPE)]
    series, last = replace(case.series, coverage=seen), swelling(SHAPE, times[-2:])
    assert last.errors(steps(series, prior="none")[-1:])[0] == pytest.approx(1)
    assert last.errors(steps(series, prior=prior)[-1:])[0] < 0.4


def test_a_step_that_takes_no_time_has_no_prior(swelling):
    case = swelling(SHAPE, (0, 1, 1))
    first, second = steps(case.series, prior="uniform")
    assert case.size(second) < 0.01 * case.size(first)


def test_the_adaptive_prior_is_trusted_where_the_residual_was_large(swelling):
    case = swelling(SHAPE, (0, 1))
    pair = replace(case.series.pair(0, 1), moving=case.image(0).clone())
    pair.moving[20:28, 18:26] = 0
    share = demons.trust(pair, Field.zeros(case.grid.coarser()), SeriesSettings(prior="adaptive"))
    assert share[12, 11] > 0.19
    assert share[:7].max() < 1e-4


def test_the_adaptive_prior_acts_on_a_faint_residual_but_not_on_a_match(swelling):
    case, shares = swelling(SHAPE, (0, 1)), []
    for difference in (0.06, 0.0005):
        pair = replace(case.series.pair(0, 1), moving=case.image(0).clone())
        pair.moving[20:28, 18:26] -= difference
        shares.append(demons.trust(pair, Field.zeros(case.grid.coarser()), SeriesSettings(prior="adaptive")))
    assert float(shares[0].max()) == pytest.approx(0.2)
    assert shares[1].max() < 0.01


def test_transport_moves_a_velocity_with_its_point(swelling):
    grid = swelling(SHAPE, (0, 1)).grid
    velocity, step = torch.zeros((*SHAPE, 3)), torch.tensor([3.0, -2.0, 0.0]).expand(*SHAPE, 3)
    velocity[20, 20] = torch.tensor([0.5, 0.25, 0.0])
    carried = demons.transported(Field.from_voxels(velocity, grid), Field.from_voxels(step, grid))
    torch.testing.assert_close(carried.in_voxels(), velocity.roll((3, -2), (0, 1)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [SHAPE, (30, 28, 26)])
def test_residual_complexity_overlooks_a_smooth_change_of_contrast(swelling, shape):
    case = swelling(shape, (0, 2))
    glow = torch.tensor(0.3 * np.cos(np.linspace(0, 2 * np.pi, shape[0]))).float()[:, None, None, None]
    series = replace(case.series, images=[case.image(0), case.image(2) * (1 - glow)])
    errors = {name: case.errors(steps(series, similarity=name))[0] for name in ("ssd", "rc")}
    assert errors["rc"] < 0.5 * errors["ssd"]
    assert errors["rc"] < 0.5
