import numpy as np
import pytest

from atlas.analysis.quality.outliers import find_misfits, robust_trend, size_excess

SUSPECT = 4  # a misfit that stands out


def cohort(ages, seed=0):
    """Correlation, volume and deformation all change with age, and volume not in a straight line."""
    random, t = np.random.default_rng(seed), (np.asarray(ages, float) - 21) / 23
    return {
        "ages": np.array(ages, float),
        "correlations": 0.85 - 0.3 * t + random.normal(0, 0.02, len(t)),
        "profiles": np.linspace(-1.5, 1.5, 5) + 0.3 * t[:, None] + random.normal(0, 0.04, (len(t), 5)),
        "volumes": (28 + 38 * t - 11 * t**2) ** 3 * np.exp(random.normal(0, 0.07, len(t))),
        "deformations": (1 + 2 * t) * np.exp(random.normal(0, 0.12, len(t))),
    }


def scores(measured):
    return np.array([misfit.score for misfit in find_misfits(**measured, age_unit="weeks")])


@pytest.mark.parametrize("count", [12, 40, 3000])
def test_sound_scans_seldom_stand_out(count):
    ages = np.linspace(21, 44, count)
    assert np.mean([scores(cohort(ages, seed)) >= SUSPECT for seed in range(max(1, 480 // count))]) < 0.02


@pytest.mark.parametrize(("scan", "given"), [(1, 44.0), (2, 35.0), (14, 21.0), (13, 24.5)])
def test_a_wrong_age_comes_first_even_at_the_end_of_the_range(scan, given):
    measured = cohort(np.linspace(22, 43, 16))
    true, measured["ages"][scan] = measured["ages"][scan], given
    found = find_misfits(**measured, age_unit="weeks")
    assert scores(measured).argmax() == scan and found[scan].score > SUSPECT
    reason = next(reason for reason in found[scan].reasons if "is the age right?" in reason)
    assert float(reason.split("more like ")[1].split()[0]) == pytest.approx(true, abs=3)


@pytest.mark.parametrize(
    ("column", "factor", "words"),
    [
        ("correlations", -0.7, "reverse"),
        ("profiles", [0.7, 1.5, -3, 1, 1.3], "another sequence"),
        ("correlations", 0.3, "artefacts"),
        ("volumes", 8, "voxel size"),
        ("deformations", 3, "usual deformation"),
    ],
)
def test_each_fault_is_named_in_a_cohort_of_one_age(column, factor, words):
    measured = cohort([30] * 20)
    measured[column][3] *= factor
    assert np.flatnonzero(scores(measured) >= SUSPECT).tolist() == [3]
    assert words in find_misfits(**measured, age_unit="weeks")[3].reasons[0]


def test_a_large_adult_brain_casts_no_doubt_on_the_age():
    for seed in range(10):
        measured = cohort([30] * 48, seed) | {"ages": np.linspace(20, 80, 48)}
        measured["volumes"] *= np.exp(np.random.default_rng(seed).normal(0, 0.08, 48))
        measured["volumes"][20] = 1.7 * np.median(measured["volumes"])
        assert "field of view" in find_misfits(**measured, age_unit="years")[20].reasons[0]


def test_fitting_better_than_the_others_is_no_fault():
    measured = cohort([30] * 10)
    measured["correlations"][3], measured["deformations"][3] = 1.0, 0.0
    assert scores(measured)[3] < SUSPECT


def test_identical_scans_and_tiny_cohorts_have_no_misfit():
    assert not scores({name: np.ones_like(values) for name, values in cohort([30] * 6).items()}).any()
    assert not scores(cohort([22, 30, 44])).any()


def test_a_covariate_explains_its_part_of_every_sign():
    measured, group = cohort(np.linspace(22, 43, 30)), np.arange(30) % 5 == 0
    measured["volumes"][group] *= 0.5
    measured["correlations"][group] -= 0.3
    assert scores(measured)[group].min() > SUSPECT
    assert scores(measured | {"terms": group[:, None] - 0.2}).max() < SUSPECT


@pytest.mark.parametrize("count", [5, 15])
@pytest.mark.parametrize("scan", [0, 2, -1])
def test_a_wrong_size_is_measured_at_any_age(count, scan):
    ages = np.linspace(21, 36, count)
    sizes, flaw = np.log(cohort(ages)["volumes"]), np.log(8) * (np.arange(count) == scan % count)
    assert size_excess(ages, None, sizes + flaw) == pytest.approx(flaw, abs=0.3)


def test_a_sign_that_is_not_a_number_ranks_first():
    measured = cohort([30] * 10)
    measured["correlations"][3] = np.nan
    assert np.isfinite(scores(measured)).all() and scores(measured).argmax() == 3


def test_the_trend_ignores_a_fifth_of_wild_values():
    ages = np.linspace(0, 10, 200)
    values = np.sqrt(ages + 2)
    values[::5] += 50
    assert robust_trend(ages, values) == pytest.approx(np.sqrt(ages + 2), abs=0.03)


@pytest.mark.parametrize(
    ("ages", "growth"),
    [
        ([19.5, 21, 28, 29, 30.5, 32, 33, 34, 35], lambda weeks: (weeks - 9) ** 3),
        ([0, 1, 3, 6, 9, 12, 18, 24], lambda months: 1100 - 700 * np.exp(-months / 6)),
    ],
)
def test_the_youngest_do_not_stand_out_because_growth_slows(ages, growth):
    for seed in range(10):
        noise = np.exp(np.random.default_rng(seed).normal(0, 0.03, len(ages)))
        ages = np.array(ages, float)
        measured = cohort([30] * len(ages), seed) | {"ages": ages, "volumes": growth(ages) * noise}
        assert scores(measured)[:2].max() < SUSPECT


def test_a_lone_youngest_scan_is_not_held_to_the_line_of_the_others():
    """As in T1w images of infants, whose contrast is least at some months of age and greater before."""
    ages = np.array([1.0, 4, 6, 9, 12, 18, 24])
    measured = cohort([30] * 7) | {"ages": ages}
    measured["profiles"] = np.linspace(-2, 1.5, 5) + 0.18 * np.abs(np.log(ages / 4))[:, None] * [
        1,
        -1,
        0,
        0,
        1,
    ]
    assert scores(measured).max() < SUSPECT
