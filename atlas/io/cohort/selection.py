"""Choose rows of a table by the values in its columns."""

import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

from atlas.errors import InputError
from atlas.io.cohort.age_columns import is_age
from atlas.io.files import caseless
from atlas.io.text.ages import parse_age, parse_number
from atlas.io.text.strings import find_name, listing, plain_spaces, suggestion
from atlas.io.text.table import Table, is_blank, is_missing

Condition = str | float | Sequence[str | float]

_ORDERS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_TERM = re.compile(r"(<=|>=|!=|==?|<|>)?\s*(.*)", re.DOTALL)


def select_rows(table: Table, conditions: Mapping[str, Condition], files: Collection[str]) -> Table:
    """The rows that meet every condition: a value, `< 3`, `!= Q`, `>= 28 and < 32`, or any of a list.

    `none` is a value, except in the columns of ages and of `files`.
    """
    rows = table.rows
    for name, condition in conditions.items():
        column = find_name(name, table.header)
        if column is None:
            raise InputError(f"`select`: {table.path} has no `{name}`. {suggestion(name, table.header)}")
        choices = [condition] if isinstance(condition, str | int | float) else condition
        number = _age_or_none if is_age(column) else parse_number
        is_empty = is_missing if is_age(column) or column in files else is_blank
        kept = tuple(
            row for row in rows if any(_meets(row.cells[column], str(c), number, is_empty) for c in choices)
        )
        if rows and not kept:
            values = listing(sorted({row.cells[column] or "n/a" for row in rows}), 10)
            raise InputError(f"`select`: no row is left with `{column}` {condition!r}. It holds: {values}.")
        rows = kept
    return replace(table, rows=rows)


def _meets(
    cell: str, condition: str, number: Callable[[str], float | None], is_empty: Callable[[str], bool]
) -> bool:
    for term in re.split(r"\s+and\s+(?=[<>!=])", condition):
        sign, wanted = _TERM.findall(term.strip())[0]
        value, bound = number(cell), number(wanted)
        if sign in _ORDERS:
            if bound is None:
                raise InputError(f"`select`: in '{condition}', a number must follow `{sign}`.")
            holds = value is not None and _ORDERS[sign](value, bound)
        else:
            equal = caseless(plain_spaces(cell)) == caseless(plain_spaces(wanted))
            equal |= value is not None and value == bound
            holds = (equal or (is_empty(cell) and is_empty(wanted))) != (sign == "!=")
        if not holds:
            return False
    return True


def _age_or_none(text: str) -> float | None:
    try:
        return parse_age(text)
    except InputError:
        return None
