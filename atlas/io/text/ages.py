"""Ages as clinicians and spreadsheets write them."""

import math
import re
import unicodedata

from atlas.errors import InputError
from atlas.io.limits import MAX_AGE

DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
UNIT_WORDS = {
    "days": "days?|d",
    "weeks": "weeks?|wks?|w|gw",
    "months": "months?|mos?|m",
    "years": "years?|yrs?|y",
}

_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_WEEKS_AND_DAYS = re.compile(
    rf"(?P<weeks>\d{{1,3}}) ?(?:(?P<word>{UNIT_WORDS['weeks']}) ?(?:[+,]|and)?|\+| (?=\d+ ?/))"
    rf" ?(?P<days>\d{{1,3}}) ?(?:{UNIT_WORDS['days']}|/ ?7)?(?: ?(?P<after>{UNIT_WORDS['weeks']}))?"
)


def parse_age(value: str | float, unit: str = "weeks") -> float:
    """An age in `unit`, from a number, `32,5`, `32+4`, `32w4d`, `32 4/7`, or a number with its own unit."""
    text = _plain(str(value))
    if match := _WEEKS_AND_DAYS.fullmatch(text):
        if int(match["days"]) > 6:
            raise InputError(f"The age '{value}' has {match['days']} days after its weeks. Use 0 to 6.")
        if unit in ("months", "years") and not (match["word"] or match["after"]):
            raise InputError(f"The age '{value}' looks like weeks and days, but `age_unit` is {unit}.")
        return convert_age(float(match["weeks"]) + int(match["days"]) / 7, "weeks", unit)
    number, own_unit = _split_unit(text, unit)
    if own_unit == "days" and re.fullmatch(r"[1-9]\d?,\d{3}", number):
        raise InputError(f"The comma in the age '{value}' could mark thousands or decimals. Leave it out.")
    age = parse_number(number)
    if age is None or age > MAX_AGE:
        forms = "32.5 or 32+4" if unit == "weeks" else "32.5"
        raise InputError(f"'{value}' is not an age. Write a number of {unit}, such as {forms}.")
    if age < 0:
        raise InputError(f"The age '{value}' is negative. Count ages from birth, conception or the like.")
    return convert_age(age, own_unit, unit)


def parse_number(text: str) -> float | None:
    """A finite number with a decimal point or comma, or None."""
    text = _plain(text)
    if not re.fullmatch(_NUMBER, text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None


def convert_age(age: float, unit: str, to_unit: str) -> float:
    return age if unit == to_unit else age * DAYS[unit] / DAYS[to_unit]


def unit_named(word: str) -> str | None:
    return next((unit for unit, words in UNIT_WORDS.items() if re.fullmatch(words, word.lower())), None)


def _split_unit(text: str, default: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.*\d) ?([a-z]+)\.?", text)
    if match and (unit := unit_named(match[2])):
        return match[1], unit
    return text, default


def _plain(text: str) -> str:
    # Raised days, as in 32⁺⁴ and 32⁴⁄₇, must not join the weeks' digits.
    text = re.sub("(?<=[0-9])(?=[⁰¹²³⁴⁵⁶⁷⁸⁹¼½¾⅐-⅞])", " ", text)
    text = unicodedata.normalize("NFKC", text).replace("⁄", "/").replace("−", "-")
    return " ".join(text.lower().split())
