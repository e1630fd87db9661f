import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atlas.errors import InputError
from atlas.io.text.ages import parse_age

seeded = settings(derandomize=True, deadline=None, database=None)
FORMS = [
    "{}+{}",
    "{}w{}d",
    "{}w+{}",
    "{} {}/7",
    "{} + {}",
    "{}W {}D",
    "{} weeks {} days",
    "{}+{}/7",
    "{}+{} wk",
]


@seeded
@given(st.integers(0, 60), st.integers(0, 6), st.sampled_from(FORMS), st.sampled_from(["", " ", "\u00a0"]))
def test_weeks_and_days(weeks, days, form, space):
    text = space + form.format(weeks, days) + space
    assert parse_age(text, "weeks") == pytest.approx(weeks + days / 7)
    assert parse_age(text, "days") == pytest.approx(7 * weeks + days)


@seeded
@given(st.integers(0, 60), st.integers(7, 99), st.sampled_from(FORMS))
def test_seven_or_more_days_are_refused(weeks, days, form):
    with pytest.raises(InputError, match="0 to 6"):
        parse_age(form.format(weeks, days), "weeks")


@seeded
@given(st.floats(0, 1e4), st.sampled_from(".,"))
def test_decimals_are_decimals(age, mark):
    assert parse_age(repr(age).replace(".", mark), "weeks") == parse_age(age, "weeks") == age


@seeded
@given(st.text() | st.text("0123456789+-/.,wd e"))
def test_any_text_is_an_age_or_a_refusal(text):
    try:
        age = parse_age(text, "weeks")
    except InputError as error:
        assert text in str(error)
    else:
        assert math.isfinite(age) and age >= 0


@pytest.mark.parametrize(
    ("text", "unit", "age"),
    [
        ("32.4", "weeks", 32.4),
        ("32⁺⁴", "weeks", 32 + 4 / 7),
        ("32⁴⁄₇", "weeks", 32 + 4 / 7),
        ("３２", "weeks", 32),
        ("32w", "weeks", 32),
        ("224 d", "weeks", 32),
        ("18 months", "years", 1.5),
    ],
)
def test_examples(text, unit, age):
    assert parse_age(text, unit) == pytest.approx(age)


@pytest.mark.parametrize(
    "text", ["", "nan", "inf", "1e999", "20240131", "-1", "32-4", "32/4", "32 4", "3_2", "89+", "True"]
)
def test_what_is_not_an_age(text):
    with pytest.raises(InputError):
        parse_age(text, "weeks")


@pytest.mark.parametrize(("text", "unit"), [("3+4", "years"), ("1,234", "days")])
def test_what_has_two_meanings_is_refused(text, unit):
    with pytest.raises(InputError):
        parse_age(text, unit)
