"""Which columns of a table give the age at scan.

`GA` is the age at scan in a fetal study, and the age at birth in a neonatal one. Other columns tell which.
"""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from atlas.errors import Finding, InputError
from atlas.io.text.ages import unit_named
from atlas.io.text.strings import find_name, simplified, suggestion
from atlas.io.text.table import Table

NO_AGES = "none"

_AGE = re.compile(r"(scan)?(age|ga|pma|(gestational|gest|postmenstrual)age){1,2}((at)?(scan|mri))?")
# These match a name without its units and small words.
_GESTATIONAL = "(age)?(ga|gest|gestational)(age)?|"  # nothing is left of `GW`
_POSTMENSTRUAL = "(age)?(pma|postmenstrual)(age)?"
_POSTNATAL = (
    "(age)?(pna|pnd|dol|postnatal|chrono?|chronologic(al)?|life|old|(since|after|from|post)birth)(age)?"
)
_CORRECTED = (
    "(age|ga)?(ca|cga|pca|(term)?(corr|corrected|adjusted)|postconcept(ion|ional|ual)|postterm|termequivalent)"
    "(ga|gestational)?(age)?"
)
_SCAN = "(scan|mri?|imaging)"
_AT_SCAN = f"(age|ga){_SCAN}|{_SCAN}(age|ga)"


@dataclass(frozen=True)
class AgeColumns:
    """The age at scan is `main`, plus `postnatal` if there is one."""

    main: str | None = None
    postnatal: str | None = None


def is_age(column: str) -> bool:
    words = [word for word in _words(column) if word != "in" and not unit_named(word)]
    return bool(_AGE.fullmatch("".join(words))) or simplified(column) in ("gw", "gestationalweeks")


def stated_unit(column: str) -> str | None:
    """The unit in a name such as `Age (years)`; the first, in `GA (weeks+days)`. `DOL` is the day of life."""
    words = _words(column)
    return next(filter(None, map(unit_named, words)), "days" if {"dol", "pnd"} & set(words) else None)


def resembles_age(column: str) -> bool:
    return any(re.fullmatch("ages?|agee|aeg|âge|ga|pma|gest.*|weeks?|time", word) for word in _words(column))


def find_ages(table: Table, columns: list[str], chosen: str | None, findings: list[Finding]) -> AgeColumns:
    """Find which of `columns` give the age at scan. `chosen` is the recipe's `age_column`."""
    later = [
        column
        for column in _like(columns, _later(_POSTMENSTRUAL, _POSTNATAL, _CORRECTED) + f"|{_AT_SCAN}")
        if any(re.match(r"-?\d", row.cells[column]) for row in table.rows)
    ]
    if chosen is not None:
        found = find_name(chosen, columns)
        if found is None and chosen.lower() != NO_AGES:
            raise InputError(f"`age_column`: {table.path} has no `{chosen}`. {suggestion(chosen, columns)}")
        if found and later and _like([found], _GESTATIONAL):
            message = f"`{found}` is the age at scan, as `age_column` says, though beside `{later[0]}`"
            findings.append(Finding("warning", f"{message} it is usually the age at birth."))
        return AgeColumns(found)
    candidates = list(filter(is_age, columns))
    gestational = _like(candidates, _GESTATIONAL)
    others = [column for column in candidates if column not in gestational]
    if gestational and len(others) == 1 and _like(others, _later(_POSTMENSTRUAL)):
        message = f"`{others[0]}` is the age at scan, and `{gestational[0]}` was taken for the age at birth."
        findings.append(Finding("note", message))
        return AgeColumns(others[0])
    if len(candidates) > 1:
        raise InputError(
            f"{table.path} has several columns that could be the age: {', '.join(candidates)}. "
            "Choose the age at scan with the recipe key `age_column`, "
            f'as in --set age_column="{(others or candidates)[0]}".'
        )
    if gestational and later:
        return _since_birth(table, gestational[0], later, findings)
    return AgeColumns(next(iter(candidates), None))


def _since_birth(table: Table, birth: str, later: list[str], findings: list[Finding]) -> AgeColumns:
    """Pair the age at birth with one postnatal age from `later`, or raise InputError.

    A corrected age cannot be added: it counts from term, or is a gestational age itself.
    """
    postnatal = [column for column in _like(later, _later(_POSTNATAL)) if stated_unit(column)]
    if len(postnatal) == 1:
        message = (
            f"The age at scan is the sum of `{birth}`, taken for the age at birth, and `{postnatal[0]}`."
        )
        findings.append(Finding("warning", f"{message} If that is wrong, set `age_column`."))
        return AgeColumns(birth, postnatal[0])
    raise InputError(
        f"{table.path} has `{birth}` beside `{'`, `'.join(later)}`, so `{birth}` may be the age at birth. "
        "Name the column of the age at scan with the recipe key `age_column`, or add a column `PMA`. "
        "One postnatal age is added to it if its name has its unit, as in `PNA_days`."
    )


def _later(*patterns: str) -> str:
    """Join patterns of ages into one that also allows a word for "scan" and a unit in the name."""
    return f"{_SCAN}?({'|'.join(patterns)}){_SCAN}?(days|weeks|months)?\\d?"


def _like(columns: Iterable[str], pattern: str) -> list[str]:
    def core(column: str) -> str:
        return "".join(
            word for word in _words(column) if word not in ("at", "in", "of") and not unit_named(word)
        )

    return [column for column in columns if re.fullmatch(pattern, core(column))]


def _words(column: str) -> list[str]:
    column = unicodedata.normalize("NFKC", column)
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-zA-Z])(?=[A-Z][a-z])", " ", column).lower())
