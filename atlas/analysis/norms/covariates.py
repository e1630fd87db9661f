"""Covariates, as the numbers that a regression takes: its terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from atlas.analysis.model import Covariate
from atlas.errors import InputError
from atlas.io.files import caseless
from atlas.io.text.ages import parse_age, parse_number
from atlas.io.text.strings import find_name, listing, suggestion
from atlas.io.text.table import is_blank, is_missing

Where = Mapping[str, str | float]


@dataclass(frozen=True, eq=False)
class Setting:
    """Values of the covariates. One that is not given is typical, and may vary as it does in the cohort."""

    values: dict[str, str | float | None]
    terms: np.ndarray  # (P,)
    unknown: np.ndarray  # (Q, P): a square root of the covariance of the terms that are not given
    beyond: tuple[str, ...] = ()  # a sentence for each number that lies outside the cohort's

    @classmethod
    def of(cls, covariates: Sequence[Covariate], where: Where | None = None) -> "Setting":
        given = _by_name(covariates, where or {})
        values = {c.name: _value(c, given.get(c.name, "")) for c in covariates}
        terms = np.array([term for c in covariates for term in _terms(c, values[c.name])])
        unknown, start = [np.zeros((0, len(terms)))], 0
        for covariate in covariates:
            root, stop = _spread(covariate), start + len(covariate.typical)
            if values[covariate.name] is None:
                unknown.append(np.pad(root, ((0, 0), (start, len(terms) - stop))))
            start = stop
        beyond = tuple(
            f"{c.name} = {value:g} lies outside the cohort's range, about {c.span[0]:g} to {c.span[1]:g}."
            for c in covariates
            if c.span and isinstance(value := values[c.name], float) and not c.span[0] <= value <= c.span[1]
        )
        return cls(values, terms, np.concatenate(unknown), beyond)


def summarise(name: str, cells: Sequence[str]) -> Covariate:
    """Describe a column as a covariate. Its figures are rounded, so that none is one person's value."""
    numbers = [number for cell in cells if (number := read_number(cell)) is not None]
    if len(numbers) == len(cells) and len(set(numbers)) > 2:
        scale = float(f"{np.std(numbers):.1g}")
        low, high = np.floor(min(numbers) / scale - 0.25), np.ceil(max(numbers) / scale + 0.25)
        typical = round(float(np.mean(numbers)), 1 - int(np.floor(np.log10(scale))))
        span = float(f"{low * scale:.9g}"), float(f"{high * scale:.9g}")
        return Covariate(name=name, typical=(typical,), scale=scale, span=span)
    spellings = {level_key(cell): cell for cell in sorted(cells, reverse=True)}
    levels, keys = sorted(spellings.values()), list(map(level_key, cells))
    shares = tuple(round(keys.count(level_key(level)) / len(cells), 3) for level in levels[1:])
    return Covariate(name=name, levels=tuple(levels), typical=shares)


def read_number(text: str) -> float | None:
    """Read a number, or weeks and days as in an age at birth. None if the text is neither."""
    if (number := parse_number(text)) is not None:
        return number
    try:
        return parse_age(text)
    except InputError:
        return None


def level_key(cell: str) -> str | float:
    """A key for comparing levels. It is equal for `M` and `m`, and for `1` and `1.0`."""
    return caseless(cell) if (number := parse_number(cell)) is None else number


def _by_name(covariates: Sequence[Covariate], where: Where) -> dict[str, str]:
    names, given = [covariate.name for covariate in covariates], {}
    for key, value in where.items():
        if (name := find_name(key, names)) is None:
            hint = suggestion(key, names) if names else "It was built without `covariates`."
            raise InputError(f"The atlas does not depend on `{key}`. {hint}")
        given[name] = str(value).strip()
    return given


def _value(covariate: Covariate, cell: str) -> str | float | None:
    if is_blank(cell) if covariate.levels else is_missing(cell):
        return None
    if not covariate.levels:
        if (number := read_number(cell)) is None:
            raise InputError(f"`{covariate.name}` is a number, and '{cell}' is not.")
        return number
    for level in covariate.levels:
        if level_key(level) == level_key(cell):
            return level
    raise InputError(
        f"`{covariate.name}` has no level '{cell}'. Choose from: {listing(covariate.levels, 25)}."
    )


def _terms(covariate: Covariate, value: str | float | None) -> np.ndarray:
    if value is None:
        return np.zeros(len(covariate.typical))
    own = [value == level for level in covariate.levels[1:]] if isinstance(value, str) else [value]
    return (np.array(own, float) - covariate.typical) / covariate.scale


def _spread(covariate: Covariate) -> np.ndarray:
    if not covariate.levels:
        return np.ones((1, 1))
    shares = np.array([1 - sum(covariate.typical), *covariate.typical]).clip(min=0)
    return np.sqrt(shares)[:, None] * [_terms(covariate, level) for level in covariate.levels]
