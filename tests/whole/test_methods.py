"""The baselines and the recipe's other choices."""

import numpy as np
import pytest

from atlas.geometry.grid import Grid
from atlas.geometry.image import resample
from atlas.phantom.brain import Brain
from atlas.recipe.model import RegistrationSettings
from benchmarks.scoring import group_dice
from tests.whole.building import build, image, scan, volume

AGES = [30, 30.5, 31.5, 33, 34]
ROWS = [scan(Brain(age, 1.5, seed), 2.6) | {"age": age} for seed, age in enumerate(AGES)]


def overlap(finished):
    age = finished.knots[len(finished.knots) // 2]
    maps = [
        (finished.prepared(n).labels["dseg"], finished.placement(n, age))
        for n in range(len(finished.cohort.scans))
    ]
    return group_dice(
        [resample(m, finished.grid, p.to_atlas(finished.growth, age), "nearest").numpy() for m, p in maps]
    )


@pytest.fixture(scope="module")
def by_affine(tmp_path_factory):
    return build(tmp_path_factory.mktemp("affine"), ROWS, ages=[30, 32, 34], method="affine")


def test_the_affine_baseline_only_resizes(by_affine):
    assert not by_affine.placement(0).velocity.vectors.any()
    assert volume(by_affine, 0) < volume(by_affine, 1) < volume(by_affine, 2)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"registration.channels": {"T2w": 1, "dseg": 2}},
        pytest.param({"method": "independent"}, marks=pytest.mark.slow),
        pytest.param({"method": "pairwise"}, marks=pytest.mark.slow),
        pytest.param({"method": "pairwise", "pairwise.mean": "arithmetic"}, marks=pytest.mark.slow),
        pytest.param(
            {"registration.similarity": "nmi", "registration.spacing": [12, 8, 6]}, marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_every_deformable_method_beats_affine_and_keeps_the_size(tmp_path, by_affine, settings):
    finished = build(tmp_path, ROWS, **{"ages": [30, 32, 34]} | settings)
    assert overlap(finished) > overlap(by_affine) + 0.03
    assert volume(finished, 1) == pytest.approx(volume(by_affine, 1), rel=0.03)
    assert finished.growth.steps[0].vectors.any()
    assert "Deformable registration ran" in (finished.folder / "release/README.md").read_text()


def test_plain_regression_pulls_the_end_ages_inward(tmp_path, by_affine):
    plain = build(
        tmp_path, ROWS, ages=[30, 32, 34], method="affine", **{"kernel.regression": "nadaraya-watson"}
    )
    assert volume(plain, 0) > 1.02 * volume(by_affine, 0)
    assert volume(plain, 2) < 0.98 * volume(by_affine, 2)


def test_sharpening_sharpens(tmp_path, by_affine):
    sharp = build(tmp_path, ROWS, ages=[30, 32, 34], method="affine", **{"template.sharpen": True})
    assert np.abs(np.diff(image(sharp))).mean() > 1.05 * np.abs(np.diff(image(by_affine))).mean()


def test_slices_build_a_2d_atlas(tmp_path):
    grid = Grid.around((-55, -62, 5), (55, 62, 5), 1.5, (0, 0, 5))
    rows = [scan(Brain(age, 1, seed), grid=grid) | {"age": age} for seed, age in enumerate(AGES[1:4])]
    flat, rigid = (build(tmp_path / m, rows, ages=[31, 33], method=m) for m in ("groupwise", "affine"))
    assert flat.grid.shape[2] == 1
    assert overlap(flat) > overlap(rigid) + 0.03


def test_the_schedule_follows_the_recipes_millimetres():
    recipe = RegistrationSettings(
        resolution=[1, 0.5], spacing=[8, 8, 4, 4, 4, 2], bending=[1, 5], iterations=[9, 7]
    )
    first, last = (recipe.schedule(0.5).settings(index) for index in (0, 7))
    assert (first.iterations, first.spacing, first.bending) == ((9, 7, 0), 8, 1)
    assert (last.iterations, last.spacing, last.bending) == ((9, 7), 4, 5)
    assert [recipe.schedule(0.5).has_converged(index, 0, 0.01) for index in (4, 5)] == [False, True]
