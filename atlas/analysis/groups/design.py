"""The linear model of a comparison: a column to test, and others to adjust for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # its subpackages load on first use

from atlas.analysis.norms.covariates import level_key, read_number
from atlas.errors import InputError
from atlas.io.text.strings import listing, simplified

LEAST_FREEDOM = 2  # residual degrees of freedom
_PEOPLE_PER_AGE_TERM, _MOST_AGE_TERMS = 6, 4
# Shares of a term's variance that the other terms leave unexplained.
_INESTIMABLE, _WEAK = 0.01, 0.2
_CONTROLS = ("control", "controls", "healthy", "normal", "wild", "wildtype", "wt", "none", "no", "false")


@dataclass(frozen=True, eq=False)
class Column:
    """A column of the table as terms of a regression. A category has one for each level but the first."""

    name: str
    terms: np.ndarray  # (scans, terms)
    levels: tuple[str, ...] = ()
    step: float = 1.0  # the change of a number that makes one unit of its term

    @classmethod
    def of(cls, name: str, cells: Sequence[str], is_category: bool, reference: str | None = None) -> Self:
        """Numbers are taken as such if they have more than two values."""
        spellings = {level_key(cell): cell for cell in sorted(cells, reverse=True)}
        if len(spellings) < 2:
            raise InputError(f"`{name}` is constant: every scan that can be used has '{cells[0]}'.")
        numbers = [read_number(cell) for cell in cells]
        if not is_category and len(set(numbers) - {None}) > 2:
            if words := [f"'{cell}'" for cell in spellings.values() if read_number(cell) is None]:
                raise InputError(
                    f"`{name}` holds numbers, and also {listing(words)}. "
                    f"Correct those cells, or pass --categorical {name}."
                )
            values = np.array(numbers, float)[:, None]
            step = min(10.0 ** math.ceil(math.log10(values.std())), 1.0)  # a whole unit may be far too much
            return cls(name, values / step, step=step)
        levels = sorted(spellings.values(), key=_rank)
        if reference is not None:
            if level_key(reference) not in spellings:
                raise InputError(f"`{name}` has no level '{reference}'. Choose from: {listing(levels, 25)}.")
            levels.sort(key=lambda level: level_key(level) != level_key(reference))
        terms = [[level_key(cell) == level_key(level) for level in levels[1:]] for cell in cells]
        return cls(name, np.array(terms, float), tuple(levels))

    @classmethod
    def curve(cls, name: str, values: np.ndarray, count: int) -> Self:
        """A natural cubic spline of up to `count` terms, with knots at quantiles. One term is a line."""
        knots = np.quantile(np.unique(values), np.linspace(0, 1, min(count + 1, len(set(values)))))
        basis = scipy.interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        return cls(name, basis(values)[:, 1:])

    @property
    def members(self) -> np.ndarray:
        """For a category: 1 where a row has a level (rows, levels)."""
        return np.column_stack([1 - self.terms.sum(1), self.terms])


@dataclass(frozen=True, eq=False)
class Design:
    """The model's rows are people. Someone with several scans enters as their mean, in data and terms."""

    people: np.ndarray  # whose each scan is
    tested: Column
    adjusted: tuple[Column, ...]

    def by_person(self, values: np.ndarray) -> np.ndarray:
        """The mean of each person's rows of `values` (scans, N)."""
        whose = np.unique(self.people)[:, None] == self.people
        return whose / whose.sum(1, keepdims=True) @ values

    @property
    def matrix(self) -> np.ndarray:
        """(people, terms): the tested terms, then a basis of the others. It has no intercept."""
        return np.hstack([self.by_person(self.tested.terms), self._span(self.adjusted)])

    @property
    def contrasts(self) -> int:
        return self.tested.terms.shape[1]

    @property
    def counts(self) -> dict[str, int]:
        """The number of people of each level that is tested."""
        totals = self.by_person(self.tested.members).sum(0).round().astype(int).tolist()
        return dict(zip(self.tested.levels, totals, strict=False))

    def within(self, scans: np.ndarray) -> Self:
        """The same model for some of the scans, which a boolean array marks."""
        tested, *adjusted = (replace(c, terms=c.terms[scans]) for c in (self.tested, *self.adjusted))
        return replace(self, people=self.people[scans], tested=tested, adjusted=tuple(adjusted))

    def problem(self) -> str | None:
        """Why the model cannot be estimated, if it cannot."""
        name = self.tested.name
        shares = self.by_person(self.tested.members)
        if self.tested.levels and (mixed := np.unique(self.people)[shares.max(1) < 1 - 1e-9].tolist()):
            return (
                f"`{name}` differs between the scans of one person: {listing(mixed)}. This test compares "
                "people, so --exclude all but one level of each."
            )
        if few := [f"'{level}'" for level, count in self.counts.items() if count < 2]:
            return f"`{name}` has fewer than two people with {listing(few)}. Merge levels, or --exclude them."
        if (self.by_person(self.tested.terms).var(0) < _INESTIMABLE * self.tested.terms.var(0)).all():
            return (
                f"`{name}` differs between the scans of one person, and hardly between people. This test "
                "compares people."
            )
        people, terms = self.matrix.shape
        if people - terms - 1 < LEAST_FREEDOM:
            columns = (f"`{c.name}` ({c.terms.shape[1]})" for c in (self.tested, *self.adjusted))
            return f"{people} people are too few for the terms of {listing(columns, 25)}. Adjust for less."
        for column in (self.tested, *self.adjusted):
            if tied := self._tied(column, _INESTIMABLE if column is self.tested else 1e-9):
                return f"`{column.name}` follows from {tied}, so their effects cannot be told apart."
        return None

    def caution(self) -> str | None:
        """Says so if the tested column is nearly inestimable."""
        tied = self._tied(self.tested, _WEAK)
        return tied and (
            f"`{self.tested.name}` is closely tied to {tied}. Its effect is uncertain, and depends on the "
            "form of the adjustment."
        )

    def _tied(self, column: Column, least: float) -> str | None:
        """Name the fewest other columns that leave under `least` of the variance of `column` unexplained."""
        own, others = self._span([column]), [c for c in (self.tested, *self.adjusted) if c is not column]

        def explain(columns: Sequence[Column]) -> bool:
            return bool((scipy.linalg.svdvals(own.T @ self._span(columns)) ** 2 > 1 - least).any())

        if not explain(others):
            return None
        for other in list(others):
            rest = [c for c in others if c is not other]
            others = rest if explain(rest) else others
        return " and ".join(f"`{c.name}`" for c in others)

    def _span(self, columns: Sequence[Column]) -> np.ndarray:
        """An orthonormal basis of the columns' centred terms."""
        terms = self.by_person(np.hstack([self.tested.terms[:, :0], *(c.terms for c in columns)]))
        terms = terms / np.abs(terms).max(0).clip(1e-300)
        vectors, lengths, _ = np.linalg.svd(terms - terms.mean(0), full_matrices=False)
        return vectors[:, lengths > 1e-9]


def usual_age_terms(people: int) -> int:
    """A line leaves the curve of growth in the residuals, where groups of unlike ages would differ by it."""
    return min(max(people // _PEOPLE_PER_AGE_TERM, 1), _MOST_AGE_TERMS)


def _rank(level: str) -> tuple[bool, float, str]:
    """Controls come first, then numbers by size and words by the alphabet."""
    number = read_number(level)
    return simplified(level) not in _CONTROLS, np.inf if number is None else number, level.casefold()
