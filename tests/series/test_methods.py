from dataclasses import replace

import pytest
import torch

from atlas.geometry.image import Image
from atlas.series.methods import estimate, estimate_steps
from atlas.series.model import Series, SeriesSettings

VOLUME, SLICE = (28, 30, 26), (44, 40, 1)
METHODS = ["muster", "growth"]
BRIEF = (0, 15, 10)
SUPPLE = 0.2  # the flow turns within a few voxels, which the default smoothness would flatten


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [VOLUME, SLICE])
def test_a_known_flow_is_recovered_at_uneven_times(swelling, method, shape):
    truth = swelling(shape, (0.0, 1.0, 3.0))
    steps = estimate(truth.series, SeriesSettings(method, iterations=(0, 20, 15), smoothness=SUPPLE)).steps
    assert max(truth.errors(steps)) < 0.25


@pytest.mark.parametrize("method", METHODS)
def test_identical_images_do_not_move(swelling, method):
    truth = swelling(VOLUME, (0.0, 1.0, 2.0), speed=0)
    steps = estimate(truth.series, SeriesSettings(method, iterations=BRIEF)).steps
    assert max(map(truth.size, steps)) < 0.05 * truth.grid.voxel_size


@pytest.mark.parametrize("method", METHODS)
def test_two_images_of_one_age_may_differ(swelling, method):
    truth = swelling(VOLUME, (0.0, 1.0, 2.0))
    steps = estimate(
        replace(truth.series, times=(5.0, 5.0, 6.0)),
        SeriesSettings(method, iterations=(0, 20, 15), smoothness=SUPPLE),
    ).steps
    assert max(truth.errors(steps)) < 0.3


@pytest.mark.parametrize("method", METHODS)
def test_what_was_not_seen_is_not_matched(swelling, method):
    truth = swelling(VOLUME, (0.0, 1.0, 2.0), speed=0)
    whole, cut = torch.ones(VOLUME), torch.ones(VOLUME)
    cut[17:] = 0
    seen = [whole, whole, cut]
    images = [
        image * (part if part is whole else cut.roll(2, 0).maximum(cut))[..., None]
        for image, part in zip(truth.series.images, seen, strict=True)
    ]
    settings, series = SeriesSettings(method, iterations=BRIEF), replace(truth.series, images=images)
    blind, aware = (
        truth.size(estimate(s, settings).steps[1]) for s in (series, replace(series, coverage=seen))
    )
    assert aware < 0.3 * blind


@pytest.mark.parametrize("method", METHODS)
def test_growth_between_templates_follows_the_weighted_channel(swelling, method):
    truth = swelling(SLICE, (0.0, 1.5))
    images = [
        Image(torch.cat([truth.series.images[0], image], 3), truth.grid) for image in truth.series.images
    ]
    steps = estimate_steps(method, images, truth.times, [truth.velocity.scaled(0.5)], weights=(0.0, 1.0))
    assert truth.errors(steps)[0] < 0.3


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_is_kept(swelling, method):
    truth = swelling(VOLUME, (0.0, 1.0, 3.0))
    start = [truth.velocity, truth.velocity.scaled(2)]
    settings = SeriesSettings(method, iterations=(0, 2, 2), smoothness=SUPPLE)
    assert max(truth.errors(estimate(truth.series, settings, start).steps)) < 0.15


def test_one_image_has_no_steps(swelling):
    truth = swelling(SLICE, (0.0,))
    assert estimate(Series(truth.series.images, (0.0,), truth.grid), SeriesSettings()).steps == []
