from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.stats import entropy

from atlas.analysis.quality import agreement
from atlas.analysis.quality.agreement import IntensityAgreement, LabelAgreement, mean_dice
from atlas.geometry.grid import Grid
from benchmarks.scoring import dice, group_dice

SHAPE = (6, 5, 4)
GRID = Grid(SHAPE, np.diag([1.0, 2.0, 4.0, 1.0]))
ALL = torch.ones(SHAPE)
VALUES = [0, 2, 1040]


def intensity_figures(images, weights, brain=ALL > 0):
    measure = IntensityAgreement(brain, GRID)
    for image, weight in zip(images, weights, strict=True):
        measure.add(torch.tensor(image, dtype=torch.float32), weight * ALL)
    return measure.figures()


def label_figures(maps, weights):
    measure = LabelAgreement(ALL > 0, VALUES, len(maps))
    for labels, weight in zip(maps, weights, strict=True):
        measure.add(torch.tensor(labels, dtype=torch.int32), weight, ALL)
    return measure


def test_deviation_and_entropy_equal_a_voxel_by_voxel_computation():
    random = np.random.default_rng(0)
    images, weights, brain = random.normal(0, 0.3, (9, *SHAPE)), random.random(9), random.random(SHAPE) < 0.6
    columns = images[:, brain].T
    figures = intensity_figures(images, weights.tolist(), torch.tensor(brain))
    deviations = [np.sqrt(np.cov(column, aweights=weights, ddof=0)) for column in columns]
    entropies = [entropy(np.histogram(c, 64, (-4, 4), weights=weights)[0], base=2) for c in columns]
    assert figures["deviation"] == pytest.approx(np.mean(deviations), rel=1e-4)
    assert figures["entropy"] == pytest.approx(np.mean(entropies), rel=1e-4)


def test_sharpness_is_the_slope_per_millimetre():
    ramp = GRID.world(np.moveaxis(np.indices(SHAPE), 0, -1)) @ [0.0, 0.03, 0.04]
    assert intensity_figures([ramp, ramp], [0.5, 0.5])["sharpness"] == pytest.approx(0.05, rel=1e-4)


def test_a_scan_does_not_count_outside_its_field_of_view():
    half = ALL * (torch.arange(4) < 2)
    measure = IntensityAgreement(ALL > 0, GRID)
    measure.add(ALL, ALL)
    measure.add(half, half)
    assert measure.figures()["deviation"] == measure.figures()["entropy"] == 0


def test_label_figures_equal_a_pair_by_pair_computation():
    random = np.random.default_rng(1)
    maps, weights = random.choice(VALUES, (6, *SHAPE)), random.random(6)
    pairs = list(combinations(range(6), 2))
    shares = [weights[i] * weights[j] for i, j in pairs]
    entropies = [entropy([weights[c == v].sum() for v in VALUES], base=2) for c in maps.reshape(6, -1).T]
    assert label_figures(maps, weights.tolist()).figures() == pytest.approx(
        {
            "entropy": np.mean(entropies),
            "consistency": np.average([(maps[i] == maps[j]).mean() for i, j in pairs], weights=shares),
            "group_dice": np.average([dice(maps[i], maps[j]) for i, j in pairs], weights=shares),
            "pairs": 15,
        },
        rel=1e-4,
    )
    assert mean_dice(maps[0], maps[1]) == pytest.approx(dice(maps[0], maps[1]))


def test_one_scan_has_no_overlap_to_report():
    figures = label_figures([np.full(SHAPE, 2)], [1.0]).figures()
    assert figures == {"entropy": 0, "consistency": None, "group_dice": None, "pairs": 0}


def test_a_large_cohort_is_sampled_in_bounded_memory(monkeypatch):
    random = np.random.default_rng(2)
    common = random.choice(VALUES, SHAPE)
    maps = [np.where(random.random(SHAPE) < random.random() / 2, 0, common) for _ in range(120)]
    exact = label_figures(maps, [1.0] * 120).figures()["consistency"]
    monkeypatch.setattr(agreement, "SAMPLED_VOXELS", 80)
    measure = label_figures(maps, [1.0] * 120)
    assert len(measure.recent) == 5 and len(measure.histograms.counts) == 80
    assert measure.figures()["group_dice"] == pytest.approx(group_dice(maps), abs=0.01)
    assert measure.figures()["consistency"] == pytest.approx(exact, abs=0.03)
