from unittest.mock import Mock

import numpy as np
import pytest
import torch

from atlas.ops import interpolant, sampling, transport
from atlas.series import growth
from atlas.series.growth import GrowthModel, Timeline
from atlas.series.model import Series, SeriesSettings
from benchmarks.growth_model import phantom_series, slopes

SHAPE = (28, 30, 26)


@pytest.mark.parametrize("shape", [SHAPE, (44, 40, 1)])
def test_the_adjoint_gradient_matches_finite_differences(swelling, shape):
    series = swelling(shape, (0.0, 1.0, 3.0, 4.0)).series
    ours, theirs = slopes(GrowthModel(series, Timeline.of(series)), 5, held=False).T
    assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)


def test_the_adjoint_gradient_matches_finite_differences_on_sharp_images():
    series = phantom_series([30, 32, 34], 3.0)
    ours, theirs = slopes(GrowthModel(series, Timeline.of(series)), 3).T
    assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)


def test_the_work_is_linear_in_the_number_of_images(swelling, monkeypatch):
    spies = []
    for module, name in (
        (sampling, "cubic"),
        (transport, "add_pushed"),
        (interpolant, "add_mismatch_force"),
        (sampling, "compose"),
    ):
        spies.append(Mock(wraps=getattr(module, name)))
        monkeypatch.setattr(module, name, spies[-1])
    one, counts = swelling((16, 16, 16), (0.0,)).series, []
    for images in (3, 6, 9):
        series = Series(one.images * images, tuple(range(images)), one.grid)
        model = GrowthModel(series, Timeline.of(series))
        before = sum(spy.call_count for spy in spies)
        model.gradient(torch.zeros(len(model.timeline.durations), *one.grid.coarser().shape, 3))
        counts.append(sum(spy.call_count for spy in spies) - before)
    assert counts[2] - counts[1] == counts[1] - counts[0] > 0


def test_reversing_the_series_gives_the_same_correspondences(swelling):
    truth = swelling(SHAPE, (0.0, 1.0, 2.5, 3.5))
    reverse = Series(truth.series.images[::-1], (0.0, 1.0, 2.5, 3.5), truth.grid)
    forth, back = (
        growth.estimate(s, SeriesSettings(iterations=(0, 20, 15))).steps for s in (truth.series, reverse)
    )
    for a, b in zip(forth, back[::-1], strict=True):
        assert truth.size(a.plus(b)) < 0.1 * truth.size(a)


def test_an_image_counts_in_the_template_by_its_volume(swelling):
    grid = swelling(SHAPE, (0.0,)).grid
    series = Series([torch.full((*SHAPE, 1), level) for level in (1.0, 2.0)], (0.0, 1.0), grid)
    model = GrowthModel(series, Timeline.of(series))
    outward = sampling.identity(grid.coarser().shape, series.images[0]) - 7
    template = model.state(torch.stack([0.1 * outward] * 2)).template[0]
    earlier = np.exp(-3 * 0.2)  # the first image's volume, against the second's
    assert float(template[14, 14, 14]) == pytest.approx((earlier * 1 + 2) / (earlier + 1), rel=0.005)
