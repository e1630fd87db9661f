import numpy as np
import pytest

from atlas.groupwise.kernel import Kernel, default_knots, natural_spacing

AGES = np.sort(np.random.default_rng(0).normal(40, 2, 200).clip(35, 45))


def kernel(ages=AGES, counts=None, subjects=None, **options):
    counts = np.ones(len(ages)) if counts is None else np.array(counts, float)
    subjects = np.arange(len(ages)) if subjects is None else np.array(subjects)
    return Kernel(np.array(ages, float), counts, subjects, **{"step": 1.0} | options)


@pytest.mark.real_data
def test_a_target_of_100_gives_the_published_dhcp_widths(data):
    dhcp = kernel(np.loadtxt(data / "dhcp-ages.tsv", skiprows=1), target=100)
    published = [1.64, 1.31, 1.00, 0.77, 0.64, 0.73, 0.86, 1.18, 1.50]
    np.testing.assert_allclose([dhcp.width(age) for age in range(36, 45)], published, atol=0.25)


def test_the_width_holds_the_sample_size_level_and_varies_continuously():
    adaptive = kernel(target=80)
    assert [adaptive.effective_size(age) for age in (37.5, 40, 42)] == pytest.approx([80] * 3, rel=0.02)
    widths = [adaptive.width(age) for age in np.arange(35, 45, 0.02)]
    assert np.abs(np.diff(widths)).max() < 0.03
    assert max(widths) > 2 * min(widths)


def test_listed_widths_are_used_as_given():
    listed = kernel([30, 31], listed=([30, 32], [1, 3]))
    assert listed.width(31) == 2
    assert listed.weights(30)[1] / listed.weights(30)[0] == pytest.approx(np.exp(-0.5))


def test_only_local_linear_weights_reach_the_end_ages():
    assert kernel(target=80).shape_weights(44) @ AGES == pytest.approx(44)
    assert kernel(target=80, local_linear=False).shape_weights(44) @ AGES < 43


def test_a_slope_from_too_little_is_damped():
    weights = kernel([30, 30.05], listed=([0], [1])).shape_weights(31)
    assert weights.sum() == pytest.approx(1)
    assert weights @ weights <= 1 + 1e-9


def test_a_person_scanned_three_times_counts_once():
    repeated = kernel([30] * 4, subjects=[0, 0, 0, 1])
    assert repeated.weights(30) == pytest.approx([1 / 6, 1 / 6, 1 / 6, 1 / 2])
    assert repeated.effective_size(30) == pytest.approx(2)


def test_a_gap_is_bridged_from_both_sides():
    weights = kernel([20, 21, 22, 38, 39, 40]).weights(30)
    assert weights[:3].sum() == pytest.approx(0.5)


def test_an_age_in_a_wide_gap_has_the_least_support():
    ages = [20, 20, 40, 40]
    gap = kernel(ages, step=natural_spacing(ages, "weeks")).with_default_target()
    assert gap.effective_size(30) < 2 <= gap.effective_size(20)
    assert gap.shape_effective_size(30) < gap.shape_effective_size(20)


@pytest.mark.parametrize(
    ("ages", "near", "far"),
    [
        ([20, 20, 40, 40], [20, 22, 40], [30]),
        ([28, 32], [30], [40]),
        ([0, 12, 24], [0, 10, 20], [32]),
        ([*range(20, 28), *range(33, 41)], [28, 29, 31], [30]),
        ([0, 0], [0], []),
    ],
)
def test_which_ages_are_near_a_scan(ages, near, far):
    cohort = kernel(ages, step=natural_spacing(ages, "weeks"))
    assert [age for age in near + far if cohort.is_near(age)] == near


def test_an_age_may_be_near_the_cohort_but_not_the_scans_that_have_a_channel():
    ages = np.array([18, 22, 27, 31, 36])
    cohort = kernel(ages, step=natural_spacing(ages, "weeks"))
    assert [cohort.is_near(age, ages >= 27) for age in (18, 25, 36)] == [False, True, True]
    assert cohort.is_near(18)
    assert not cohort.is_near(18, ages > 40)


@pytest.mark.parametrize(
    ("ages", "unit", "knots"),
    [
        (np.linspace(20.9, 38.2, 40), "weeks", range(21, 39)),
        (np.linspace(20.2, 82, 48), "years", range(20, 81, 10)),
        ([24, 28, 32, 36], "weeks", [25, 30, 35]),
        ([31.5, 31.5], "weeks", [31.5]),
    ],
)
def test_default_knots_are_round_and_supported(ages, unit, knots):
    assert default_knots(ages, natural_spacing(ages, unit)) == tuple(knots)


def test_the_slope_costs_most_of_the_sample_at_the_ends():
    """At a boundary, a Gaussian kernel's local-linear estimate has 3.17 times the variance."""
    even = kernel(np.linspace(30, 40, 1001), listed=([0], [1]))
    assert even.shape_effective_size(35) == pytest.approx(even.effective_size(35))
    assert even.effective_size(40) / even.shape_effective_size(40) == pytest.approx(3.2, abs=0.2)
