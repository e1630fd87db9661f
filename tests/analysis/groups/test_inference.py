"""The model and its tests, against scipy's simple tests and against data with a known truth."""

import numpy as np
import pytest
from nilearn.mass_univariate import permuted_ols
from scipy import stats

from atlas.analysis.groups import inference
from atlas.analysis.groups.design import Column, Design, usual_age_terms
from atlas.analysis.groups.findings import Structures
from atlas.errors import InputError

GROUPS = ["patient", "control"] * 10


def design(by=GROUPS, people=None, **others):
    def column(name, cells):
        return cells if isinstance(cells, Column) else Column.of(name, list(map(str, cells)), False)

    people = np.arange(len(by)) if people is None else people
    return Design(
        np.array(people).astype(str), column("group", by), tuple(map(column, others, others.values()))
    )


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_two_groups_get_the_t_test_of_the_scans_that_show_a_structure():
    logs = noise(20, 4) / 10 + np.array([0.2, 0] * 10)[:, None]
    logs[:3, 1] = logs[2::2, 3] = np.nan
    rows = Structures.of(design(), list(enumerate("abcd")), np.exp(logs)).rows(["patient"])
    tests = [stats.ttest_ind(own[::2], own[1::2], nan_policy="omit") for own in logs.T[:3]]
    for row, test, p_fdr in zip(
        rows, tests, stats.false_discovery_control([t.pvalue for t in tests]), strict=False
    ):
        ends = 100 * (np.exp(test.confidence_interval()) - 1)
        assert [row[k] for k in ("low", "high", "p", "p_fdr")] == pytest.approx(
            [*ends, test.pvalue, p_fdr], 1e-4
        )
    assert rows[0]["effect"] == pytest.approx(
        100 * (np.exp(logs[::2, 0].mean() - logs[1::2, 0].mean()) - 1), 1e-4
    )
    assert [row["people"] for row in rows] == [20, 17, 20, 11] and rows[3]["p"] is None


def test_a_number_gets_its_slope_and_a_measure_with_negative_values_keeps_its_unit():
    dose, values = np.arange(20) * 1e6, noise(20, 1)
    found, line = Structures.of(design(dose), [(1, "a")], values), stats.linregress(dose, values[:, 0])
    (row,) = found.rows([])
    assert not found.in_per_cent and [row["effect"], row["p"]] == pytest.approx(
        [line.slope, line.pvalue], 1e-4
    )


def test_more_scans_of_the_same_people_are_no_more_evidence():
    values, again = noise(20, 30), [*range(20), 0, 0, 0, 3, 4]
    once, twice = design(), design([GROUPS[n] for n in again], again)
    assert inference.estimate(twice, values[again]).p == pytest.approx(inference.estimate(once, values).p)
    a, b = inference.permute(once, values, 100, 0), inference.permute(twice, values[again], 100, 0)
    assert b.t == pytest.approx(a.t) and b.null == pytest.approx(a.null)


def test_points_taken_in_parts_are_corrected_as_a_whole(monkeypatch):
    monkeypatch.setattr(inference, "_AT_ONCE", 1000)
    values, model = noise(20, 200), design(weight=noise(20) ** 2)
    values[::2, :5] += 3
    found = inference.permute(model, values, 200, 7)
    tested, other = model.matrix.T[:, :, None]
    whole = permuted_ols(
        tested, model.by_person(values), other, n_perm=200, random_state=7, verbose=0, output_type="dict"
    )
    assert found.p_fwe(found.t) == pytest.approx(10 ** -whole["logp_max_t"])
    assert set(np.flatnonzero(found.p_fwe(found.t) < 0.05)) == set(range(5))


def test_three_against_three_are_never_significant():
    values = noise(6, 50) + np.array([100, 0] * 3)[:, None]
    found = inference.permute(design(GROUPS[:6]), values, 1000, 0)
    assert found.p_fwe(found.t).min() == pytest.approx(2 / 20, abs=0.03)


def test_each_level_is_compared_with_the_reference_and_all_are_one_family():
    cells = ["b", "None", "a"] * 8
    values, model = noise(24, 40) + np.array([5, 0, -2] * 8)[:, None], design(cells)
    found = inference.permute(model, values, 200, 0)
    assert model.tested.levels == ("None", "a", "b")
    assert found.effect == pytest.approx(
        np.array([values[k::3].mean(0) - values[1::3].mean(0) for k in (2, 0)])
    )
    alone = inference.permute(
        Design(model.people, Column("a", model.matrix[:, :1]), (Column("b", model.matrix[:, 1:]),)),
        values,
        200,
        0,
    )
    assert found.null.mean() > alone.null.mean() + 0.1
    assert Column.of("group", cells, True, "B").levels == ("b", "None", "a")


def test_curved_growth_is_no_difference_between_groups_of_unlike_ages():
    ages = np.linspace(1, 24, 40)
    groups = np.where(np.abs(ages - 12) + 3 * noise(40) < 6, "middle", "outer")
    values = np.log(ages + 3)[:, None] + noise(40, 100) / 20

    def false_share(terms):
        return (
            inference.estimate(design(groups, age=Column.curve("age", ages, terms)), values).p < 0.05
        ).mean()

    assert false_share(1) > 0.9 and false_share(usual_age_terms(40)) < 0.1


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: design(sex="MMFF" * 5, site="AB" * 10), "`group` follows from `site`, so"),
        (
            lambda: design(a=noise(20), b=noise(2, 20)[1], c=noise(2, 20).sum(0)),
            "`a` follows from `b` and `c`",
        ),
        (
            lambda: design(name="abcdefghijklmnopqrst"),
            "20 people are too few for the terms of `group` (1), `name`",
        ),
        (lambda: design([*GROUPS[1:], "pateint"]), "`group` has fewer than two people with 'pateint'"),
        (lambda: design(people=[0, 0, *range(2, 20)]), "`group` differs between the scans of one person: 0"),
    ],
)
def test_a_model_that_cannot_be_estimated_names_its_columns(model, words):
    assert words in model().problem()


def test_a_number_that_only_changes_within_people_is_refused():
    visits = Column.of("age", ["30", "32", "34"] * 6, False)
    assert "hardly between people" in Design(np.arange(18) // 3, visits, ()).problem()


def test_a_weak_model_is_only_cautioned_against():
    weak, sound = design(dose=np.array([1, 0] * 10) + noise(20) / 6), design(dose=noise(20))
    assert not weak.problem() and "`group` is closely tied to `dose`" in weak.caution()
    assert not sound.problem() and not sound.caution()


def test_a_column_is_a_number_a_category_or_refused():
    assert Column.of("dose", ["1", "2,5", "10"], False).terms.T.tolist() == [[1, 2.5, 10]]
    assert Column.of("MD", ["1e-9", "2e-9", "3e-9"], False).terms.ravel() == pytest.approx([1, 2, 3])
    assert Column.of("site", ["10", "2", "1", "1.0"], True).levels == ("1", "2", "10")
    assert Column.of("sex", ["M", "f", "m", "F"], False).levels == ("F", "M")
    for cells, words in (["1", "2", "3", "<5"], "numbers, and also '<5'"), (["a", "A"], "constant"):
        with pytest.raises(InputError, match=words):
            Column.of("x", cells, False)
