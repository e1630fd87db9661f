import numpy as np
import pytest

from atlas.analysis.model import Norm
from atlas.analysis.norms import fit_norms, norm_at, z_score
from atlas.groupwise.kernel import Kernel
from atlas.release.layout import cohort_numbers, named_labels

KNOTS = tuple(map(float, range(24, 37)))


def kernel_of(ages):
    return Kernel(np.array(ages), np.ones(len(ages)), np.arange(len(ages)), 1.0).with_default_target()


@pytest.mark.parametrize("count", [15, 200])
def test_mean_and_spread_are_those_of_the_population(count):
    """Growth of 12% a week within a kernel must not count as spread, nor a small cohort hide any."""
    ages = np.linspace(24, 36, count)
    volumes = np.exp(0.12 * (ages - 24))[:, None] * np.random.default_rng(0).normal(100, 5, (count, 300))
    norms = fit_norms(kernel_of(ages), KNOTS, volumes)
    truth = np.exp(0.12 * (np.array(KNOTS) - 24))
    means, variances = np.array([[(n.mean, n.deviation**2) for n in row] for row in norms]).mean(1).T
    np.testing.assert_allclose(means, 100 * truth, rtol=0.015)
    np.testing.assert_allclose(np.sqrt(variances), 5 * truth, rtol=0.12)


def test_without_ages_they_are_the_sample_mean_and_deviation():
    volumes = np.array([[3.0], [5.0], [10.0], [6.0]])
    ((norm,),) = fit_norms(kernel_of([0.0] * 4), [0.0], volumes)
    assert (norm.mean, norm.deviation) == pytest.approx((6, volumes.std(ddof=1)), rel=1e-4)


def test_one_person_gives_no_spread_and_so_no_score():
    ((norm,),) = fit_norms(kernel_of([30.0]), [30.0], np.array([[7.0]]))
    assert norm == Norm(mean=7, deviation=None)
    assert z_score(9, norm) is None


def test_norms_reach_half_a_step_beyond_the_knots():
    norms = [Norm(mean=10, deviation=1), Norm(mean=20, deviation=3)]
    assert norm_at([30, 32], norms, 31) == Norm(mean=15, deviation=2)
    assert norm_at([30, 32], norms, 33) == Norm(mean=25, deviation=3)
    assert norm_at([30, 32], norms, 33.1) is None
    assert norm_at([30, 32], [norms[0], None], 31) is None


def test_any_label_names_give_distinct_file_names():
    names = {1: "white matter", 2: "White-Matter", 3: "../é/x", 4: "脳", 6: "5", 7: "WhiteMatterx1"}
    keys = [label.key for label in named_labels(range(1, 8), names)]
    assert len({key.lower() for key in keys}) == 7
    assert all(key.isascii() and key.isalnum() for key in keys)


def test_cohorts_are_ages_only_if_all_are_whole():
    assert cohort_numbers([30.0, 32.0]) == [30, 32]
    assert cohort_numbers([30.0, 30.5, 31.0]) == [1, 2, 3]
