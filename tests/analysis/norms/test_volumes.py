from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from atlas.analysis.model import Covariate, Knot, Label, Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.norms.volumes import CENTILES, expectations, fit_norms, widening
from atlas.groupwise.kernel import Kernel, natural_spacing
from atlas.release.layout import cohort_numbers, named_labels

KNOTS = tuple(map(float, range(22, 39, 2)))
COLUMNS = 3000  # independent cohorts, as the structures of one


def kernel_of(ages, subjects=None):
    subjects = np.arange(len(ages)) if subjects is None else subjects
    kernel = Kernel(np.array(ages, float), np.ones(len(ages)), subjects, natural_spacing(ages, "weeks"))
    return kernel.with_default_target()


def expected(knots, norms, age, where=None, covariates=()):
    """For each column of `norms`."""
    labels = tuple(Label(index=n, name="", key="x") for n in range(1, len(norms[0])))
    knots = [
        Knot.model_construct(
            age=a, effective_size=1, brain_volume=row[0], label_volumes={"dseg": dict(enumerate(row))}
        )
        for a, row in zip(knots, norms, strict=True)
    ]
    model = Model.model_construct(knots=knots, labels={"dseg": labels})
    return expectations(model, age, Setting.of(covariates, where))


def draw(ages, seed):
    """Growth that slows from 20% to 7% a week, and a spread that rises from 6% to 8%."""
    t = np.array(ages, float)[:, None] - 22
    noise = np.random.default_rng(seed).normal(size=(len(t), COLUMNS))
    return 5e4 * np.exp(0.2 * t - 0.004 * t**2 + (0.06 + t / 800) * noise)


def rms(norms, volumes):
    return np.sqrt(np.mean([norm.z(volume) ** 2 for norm, volume in zip(norms, volumes, strict=True)]))


@pytest.mark.parametrize("count", [8, 15, 250])
def test_new_scans_score_as_a_standard_normal_at_every_age(count):
    ages = np.linspace(22, 38, count)
    norms = fit_norms(kernel_of(ages), KNOTS, draw(ages, 0))
    for age in (22, 25, 30, 38):
        assert rms(expected(KNOTS, norms, age), draw([age], 1)[0]) == pytest.approx(1, abs=0.15)


def test_scanning_everyone_twice_adds_no_certainty():
    once = draw([30] * 5, 0)
    norms = fit_norms(kernel_of([0] * 10, np.arange(10) // 2), [0.0], once.repeat(2, 0))
    assert rms(expected([0.0], norms, 0.0), draw([30], 1)[0]) == pytest.approx(1, abs=0.05)


def test_without_ages_scores_and_centiles_are_those_of_the_textbook_s_prediction_interval():
    logs = np.log([3.0, 5.0, 10.0, 6.0])
    (norm,) = expected([0.0], fit_norms(kernel_of([0] * 4), [0.0], np.exp(logs)[:, None]), 0.0)
    truth = stats.t(3, logs.mean(), logs.std(ddof=1) * (1 + 1 / 4) ** 0.5)
    assert norm.z(20) == pytest.approx(stats.norm.ppf(truth.cdf(np.log(20))), abs=1e-3)
    np.testing.assert_allclose(norm.centiles(), np.exp(truth.ppf(np.divide(CENTILES, 100))), rtol=1e-3)


def test_a_structure_that_few_scans_show_has_no_score_and_gives_nobody_away():
    volumes = np.tril(np.random.default_rng(0).uniform(5, 9, (4, 5)), 0)[:, ::-1]
    none, one, two, three, four = expected([0.0], fit_norms(kernel_of([0] * 4), [0.0], volumes), 0.0)
    assert none is one is two is None
    assert (three.can_score, four.can_score) == (False, True)


def test_norms_reach_half_a_step_beyond_the_knots():
    ages = np.linspace(30, 32, 9)
    norms = fit_norms(kernel_of(ages), [30, 32], 2 ** ages[:, None] / 2**30)
    assert np.exp(expected([30, 32], norms, 33)[0].centre) == pytest.approx(8, rel=1e-3)
    assert expected([30, 32], norms, 33.1) == [None]


def test_the_spread_widens_by_what_measuring_anew_adds():
    volumes, anew = draw([30] * 40, 0), np.full((40, COLUMNS), np.nan)
    anew[:2] = volumes[:2] * np.exp(np.random.default_rng(1).normal(0, 0.04, (2, COLUMNS)))
    spreads = [
        norm.spread for norm in expected([0.0], fit_norms(kernel_of([0] * 40), [0.0], volumes, anew), 0.0)
    ]
    assert np.mean(spreads) == pytest.approx(np.hypot(0.07, 0.04), rel=0.03)
    kernel = kernel_of([0] * 40)
    later = fit_norms(kernel, [0.0], volumes, widening(kernel, volumes, anew))  # as for labels added later
    assert later == fit_norms(kernel, [0.0], volumes, anew)


def test_a_covariate_that_is_commoner_among_the_old_is_told_from_growth():
    ages = np.linspace(22, 38, 40)
    ill = np.random.default_rng(3).random(40) < np.linspace(0.1, 0.7, 40)
    covariates = [Covariate(name="group", levels=("well", "ill"), typical=(ill.mean(),))]
    kernel = replace(kernel_of(ages), terms=(ill - ill.mean())[:, None])
    norms = fit_norms(kernel, KNOTS, draw(ages, 0) * np.where(ill, 0.7, 1)[:, None])
    for age in (22, 31, 38):
        for level, factor in (("well", 1), ("ill", 0.7)):
            own = expected(KNOTS, norms, age, {"group": level}, covariates)
            assert rms(own, factor * draw([age], 1)[0]) == pytest.approx(1, abs=0.15)
    anyone = np.where(np.random.default_rng(4).random(COLUMNS) < ill.mean(), 0.7, 1) * draw([30], 1)[0]
    assert rms(expected(KNOTS, norms, 30, None, covariates), anyone) == pytest.approx(1, abs=0.15)


def test_any_label_names_give_distinct_file_names():
    names = {1: "white matter", 2: "White-Matter", 3: "../é/x", 4: "脳", 6: "5", 7: "WhiteMatterx1"}
    keys = [label.key for label in named_labels(range(1, 8), names)]
    assert len({key.lower() for key in keys}) == 7
    assert all(key.isascii() and key.isalnum() for key in keys)


def test_cohorts_are_ages_only_if_all_are_whole():
    assert cohort_numbers([30.0, 32.0]) == [30, 32]
    assert cohort_numbers([30.0, 30.5, 31.0]) == [1, 2, 3]


def test_a_level_in_which_one_scan_shows_a_structure_gives_it_no_norm():
    kernel = replace(kernel_of([0] * 8), terms=np.array([[0.5]] * 4 + [[-0.5]] * 4))
    volumes = draw([30] * 8, 0)[:, :2]
    volumes[:3, 0] = volumes[:2, 1] = np.nan
    assert [norm is None for norm in fit_norms(kernel, [0.0], volumes)[0]] == [True, False]
