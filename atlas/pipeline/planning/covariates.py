"""The covariates of a build, and whether the cohort can support them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from atlas.analysis.model import Covariate
from atlas.analysis.norms.covariates import Setting, level_key, summarise
from atlas.errors import InputError
from atlas.groupwise.kernel import Kernel
from atlas.io.cohort.model import Cohort
from atlas.io.text.strings import find_name, listing, suggestion
from atlas.io.text.table import is_blank
from atlas.recipe.model import Recipe

_LEAST_FREE = 0.15  # the share of a term's variance that age and the other terms must leave unexplained
_MOST_INFLUENCE = 0.7  # one person's largest share in the variance of a numeric covariate


def covariates_of(cohort: Cohort, names: Sequence[str]) -> tuple[Covariate, ...]:
    """Summarise the named columns as covariates, each once and in the table's spelling."""
    columns = list(dict.fromkeys(column for scan in cohort.scans for column in scan.metadata))
    found, problems = {}, []
    for name in names:
        if (column := find_name(name, columns)) is None:
            hint = suggestion(name, columns) if columns else "Add it to the table."
            problems.append(
                f"`covariates`: the cohort has no column `{name}` beside its IDs, ages and files. {hint}"
            )
        elif lacking := [scan.id for scan in cohort.scans if is_blank(scan.metadata.get(column, ""))]:
            remedy = f'Fill it in, or set select.{column} = "!= n/a".'
            problems.append(f"`covariates`: `{column}` is missing for {listing(lacking, 20)}. {remedy}")
        else:
            found[column] = summarise(column, [scan.metadata[column] for scan in cohort.scans])
    if problems:
        raise InputError(*problems)
    return tuple(found.values())


def with_covariates(kernel: Kernel, cohort: Cohort, recipe: Recipe) -> Kernel:
    """Add the recipe's covariates to the kernel. Raise InputError if the cohort cannot support them."""
    covariates = covariates_of(cohort, recipe.covariates)
    if not covariates:
        return kernel
    rows = [{c.name: scan.metadata[c.name] for c in covariates} for scan in cohort.scans]
    terms = np.array([Setting.of(covariates, row).terms for row in rows])
    owners = np.array([c.name for c in covariates for _ in c.typical])
    problems = {
        c.name: problem
        for c in covariates
        for problem in _too_few(c, [row[c.name] for row in rows], terms[:, owners == c.name], kernel, cohort)
    }
    sound = np.isin(owners, list(problems), invert=True)
    problems |= dict(_confounded(kernel, terms[:, sound], owners[sound]))
    messages = [f"`covariates`: `{name}` {problem}" for name, problem in problems.items()]
    if recipe.method in ("independent", "pairwise"):
        messages.append(f'`covariates` needs the method "groupwise" or "affine", not "{recipe.method}".')
    if messages:
        raise InputError(*messages)
    return replace(kernel, terms=terms)


def _too_few(
    covariate: Covariate, cells: list[str], terms: np.ndarray, kernel: Kernel, cohort: Cohort
) -> Iterator[str]:
    """Yield a problem if the covariate is constant, or if its effect would show one person's anatomy."""
    if len(covariate.levels) == 1:
        yield f"is constant: every scan has '{covariate.levels[0]}'. Remove it."
    elif covariate.levels:
        people = defaultdict(set)
        for cell, subject in zip(cells, kernel.subjects, strict=True):
            people[level_key(cell)].add(subject)
        if lone := [f"'{level}'" for level in covariate.levels if len(people[level_key(level)]) == 1]:
            yield (
                f"has only one scan or person with {listing(lone)}, whose anatomy the release would show. "
                "Correct the cell, merge levels, or leave the scan out."
            )
    else:
        influence = np.bincount(kernel.subjects, (terms[:, 0] - terms.mean()) ** 2)
        if influence.max() > _MOST_INFLUENCE * influence.sum():
            n = int(np.flatnonzero(kernel.subjects == influence.argmax())[0])
            yield (
                f"varies mostly through one scan, {cohort.scans[n].id} ({cells[n]}), and the release would "
                "show its anatomy. Correct the cell, or leave the scan out."
            )


def _confounded(kernel: Kernel, terms: np.ndarray, owners: np.ndarray) -> Iterator[tuple[str, str]]:
    """Yield the name and problem of each covariate that is confounded with age or with other covariates."""
    residuals, dof = kernel.residuals(terms), kernel.residual_dof.sum()
    for n, name in enumerate(owners.tolist()):
        least, own = _LEAST_FREE * dof * terms[:, n].var(ddof=1), residuals[:, n]
        others = residuals[:, owners != name]
        if own @ own <= least or _splits_ages(kernel.ages, terms[:, n]):
            yield name, "is tied to age: scans of one age hardly differ in it. Remove it."
        elif dof < len(owners) + 1:
            yield name, f"needs more scans: {len(terms)} cannot support {len(owners)} more terms."
        elif others.size and ((own - others @ np.linalg.lstsq(others, own)[0]) ** 2).sum() <= least:
            tied = listing(f"`{other}`" for other in dict.fromkeys(owners.tolist()) if other != name)
            yield name, f"is tied to {tied}: their effects cannot be told apart. Remove one."


def _splits_ages(ages: np.ndarray, term: np.ndarray) -> bool:
    """Whether the scans of a level are all older than the others, or all younger."""
    inside, outside = ages[term == term.max()], ages[term == term.min()]
    return len(inside) + len(outside) == len(ages) and (
        inside.min() > outside.max() or inside.max() < outside.min()
    )
