"""Which scans of a study are compared, and by which model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from atlas.analysis.groups.design import Column, Design, usual_age_terms
from atlas.analysis.norms.covariates import read_number
from atlas.commands.compare_study import Row, Study, is_set
from atlas.errors import InputError
from atlas.io.text.strings import find_name, listing, suggestion
from atlas.io.text.table import is_blank

AGE = "age"


@dataclass(frozen=True)
class Question:
    """What the user asks, as the arguments of `compare` of these names."""

    by: str
    adjust: Sequence[str]
    reference: str | None
    categorical: Sequence[str]
    age_terms: int | None
    exclude: Sequence[str]
    channel: str | None


@dataclass(frozen=True, eq=False)
class Sample:
    scans: list[Row]
    left_out: dict[str, str]  # the reason, by ID
    design: Design
    age_terms: int

    @classmethod
    def of(cls, study: Study, asked: Question) -> Self:
        """Raise InputError if the model cannot be estimated."""
        by, *others = dict.fromkeys(_column(study, name) for name in (asked.by, *asked.adjust))
        if any(_column(study, name) == by for name in asked.adjust):
            raise InputError(f"`{by}` cannot be both tested and adjusted for. Leave out --adjust {by}.")
        categories = {_column(study, name) for name in asked.categorical}
        has_ages = not all(is_blank(scan[AGE]) for scan in study.scans)
        if has_ages and by != AGE and asked.age_terms != 0 and AGE not in others:
            others.insert(0, AGE)
        left_out = _left_out(study, asked, [by, *others])
        scans = [scan for scan in study.scans if scan["id"] not in left_out]
        if not scans:
            raise InputError(f"No scan is left to compare: {listing(dict.fromkeys(left_out.values()))}.")

        def column(name: str, reference: str | None = None) -> Column:
            cells = [scan[name] for scan in scans]
            return Column.of(name, cells, name in categories or reference is not None, reference)

        people, curve = np.array([person(scan) for scan in scans]), []
        if AGE in others and AGE not in categories and asked.age_terms != 0:
            others.remove(AGE)
            ages = np.array([read_number(scan[AGE]) for scan in scans], float)
            if words := [f"'{scan[AGE]}'" for scan, age in zip(scans, ages, strict=True) if np.isnan(age)]:
                raise InputError(f"These ages are not numbers: {listing(words)}. Correct them with --table.")
            if np.ptp(ages):
                curve = [Column.curve(AGE, ages, asked.age_terms or usual_age_terms(len(set(people))))]
        design = Design(people, column(by, asked.reference), (*curve, *map(column, others)))
        if problem := design.problem():
            reasons = listing(dict.fromkeys(left_out.values()))
            raise InputError(problem + f" ({len(left_out)} scans are left out: {reasons}.)" * bool(left_out))
        return cls(scans, left_out, design, sum(c.terms.shape[1] for c in curve))

    def cautions(self, study: Study) -> list[str]:
        doubted = [scan["id"] for scan in self.scans if scan.get("doubts")]
        dated = [scan["id"] for scan in self.scans if is_set(scan, "age_estimated")]
        uses_age = any(column.name == AGE for column in (self.design.tested, *self.design.adjusted))
        found = [caution] if (caution := self.design.caution()) else []
        if self.age_terms and self.design.tested.levels and (apart := self._apart_in_age()):
            found.append(
                f"Most scans of {listing(apart)} lie outside the ages of the reference, so their effect "
                "rests on how the adjustment for age is extrapolated."
            )
        names = {column.name for column in (self.design.tested, *self.design.adjusted)}
        if study.age_columns[1:] and names.isdisjoint(study.age_columns):
            found.append(f"Nothing is adjusted for age: --adjust for one of {listing(study.age_columns)}.")
        foreign = [scan["id"] for scan in self.scans if is_set(scan, "foreign")]
        if 0 < len(foreign) < len(self.scans):
            found.append(
                f"Only some scans are foreign to the atlas: {listing(foreign)}. If they gather in one group, "
                "an effect may show their site."
            )
        if doubted:
            found.append(
                f"There are doubts about {listing(doubted)}. Check them, and --exclude any bad scan."
            )
        if dated and uses_age:
            found.append(
                f"The ages of {listing(dated)} were estimated from their anatomy, so they may hide or mimic "
                "an effect. Give their true ages."
            )
        return found

    def _apart_in_age(self) -> list[str]:
        """The levels that share few of their ages with the reference."""
        ages, tested = np.array([read_number(scan[AGE]) for scan in self.scans], float), self.design.tested
        reference, *others = (ages[members > 0] for members in tested.members.T)
        shared = [np.mean((reference.min() <= own) & (own <= reference.max())) for own in others]
        return [f"'{level}'" for level, share in zip(tested.levels[1:], shared, strict=True) if share < 0.5]


def person(scan: Row) -> str:
    return f"scan {scan['id']}" if is_blank(scan.get("subject", "")) else scan["subject"]


def _column(study: Study, typed: str) -> str:
    columns = [name for name in study.scans[0] if not all(is_blank(scan[name]) for scan in study.scans)]
    header = list(study.scans[0])
    is_taken = typed != AGE and find_name(typed, header[: header.index("repairs") + 1])  # by our own columns
    if name := (is_taken and find_name(f"cohort_{typed}", columns)) or find_name(typed, columns):
        return AGE if study.age_columns == [name] else name
    raise InputError(
        f"The scans have no values in a column `{typed}`. {suggestion(typed, columns)} "
        "Further columns can be added with --table."
    )


def _left_out(study: Study, asked: Question, columns: Sequence[str]) -> dict[str, str]:
    ids = [scan["id"] for scan in study.scans]
    if unknown := [id for id in asked.exclude if id not in ids]:
        raise InputError(f"--exclude: there is no scan `{unknown[0]}`. {suggestion(unknown[0], ids)}")
    found = {}
    for scan in study.scans:
        if is_set(scan, "poor_fit") or is_set(scan, "left_out"):
            found[scan["id"]] = "poor fit"
        elif scan["id"] in asked.exclude:
            found[scan["id"]] = "excluded by hand"
        elif lacking := [name for name in columns if is_blank(scan[name])]:
            found[scan["id"]] = f"no value of {lacking[0]}"
        elif asked.channel and not study.has_channel(scan, asked.channel):
            found[scan["id"]] = f"no {asked.channel} image"
    return found
