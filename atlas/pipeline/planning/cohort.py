"""Reads the cohort that a recipe names, and checks that the two agree."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from atlas.errors import Finding, InputError
from atlas.io.cohort.label_names import credits_for, names_of_maps
from atlas.io.cohort.model import Cohort, Scan
from atlas.io.cohort.table import read_cohort
from atlas.io.text.strings import find_name, listing, suggestion
from atlas.pipeline.planning.ages import check_age_unit
from atlas.recipe.model import LabelSettings, Recipe

Value = TypeVar("Value")


def recipe_cohort(recipe: Recipe, findings: list[Finding], *, need_ids: bool = True) -> tuple[Recipe, Cohort]:
    """Return the recipe, with the cohort's column spelling and age unit, and the cohort by age and ID."""
    if recipe.cohort is None:
        raise InputError('The recipe names no cohort. Add cohort = "cohort.tsv", or use --set cohort=PATH.')
    stated = "age_unit" in recipe.model_fields_set
    cohort, found = read_cohort(
        recipe.cohort,
        age_unit=recipe.age_unit if stated else None,
        age_column=recipe.age_column,
        select=recipe.select,
        exclude=recipe.exclude,
        need_ids=need_ids,
    )
    findings += [*found, *check_age_unit(cohort, stated)]
    cohort = with_scans(
        cohort, sorted(cohort.scans, key=lambda s: (math.inf if s.age is None else s.age, s.id))
    )
    recipe = recipe.model_copy(
        update={"labels": _by_column("labels", recipe.labels, cohort.label_sets, findings)}
    )
    for name, settings in recipe.labels.items():
        cohort = with_label_settings(cohort, name, settings, findings)
    findings += _inventory(cohort)
    recipe = _with_credits(recipe, cohort)
    template = recipe.template
    if isinstance(template.normalisation, dict):
        named = _by_column("template.normalisation", template.normalisation, cohort.channels, findings)
        template = template.model_copy(update={"normalisation": named})
    return recipe.model_copy(update={"age_unit": cohort.age_unit, "template": template}), cohort


def with_scans(cohort: Cohort, scans: Sequence[Scan]) -> Cohort:
    """The cohort of these scans, without the columns that none of them has."""
    label_sets = tuple(name for name in cohort.label_sets if any(name in scan.labels for scan in scans))
    channels = tuple(name for name in cohort.channels if any(name in scan.images for scan in scans))
    return replace(cohort, scans=tuple(scans), channels=channels or cohort.channels, label_sets=label_sets)


def choose_drivers(recipe: Recipe, cohort: Cohort, findings: list[Finding]) -> dict[str, float]:
    """Return the weights of the columns that drive registration, images first. Every scan needs them all."""
    key, columns = "registration.channels", (*cohort.channels, *cohort.label_sets)
    default = {cohort.channels[0]: 1.0}
    wanted = recipe.registration.channels or default
    weights = _by_column(key, wanted, columns, findings)
    ranked = sorted(
        weights, key=lambda name: (name in cohort.label_sets, -weights[name], columns.index(name))
    )
    drivers = {name: weights[name] for name in ranked if weights[name] > 0}
    if not drivers.keys() & cohort.channels:
        if len(weights) == len(wanted):
            message = f"`{key}` must give a positive weight to an image column: {listing(cohort.channels)}."
            findings.append(Finding("error", message))
        drivers = default
    for name in recipe.registration.guides:
        if name not in drivers or name not in cohort.label_sets:
            findings.append(
                Finding(
                    "error",
                    f"`registration.guides`: `{name}` is not a label column with a weight in `{key}`.",
                )
            )
    for name in drivers:
        if lacking := [scan.id or "a row without ID" for scan in cohort.scans if name not in scan.files]:
            message = (
                f"{recipe.cohort}: `{name}` drives registration, but is missing for {listing(lacking, 20)}."
            )
            remedy = f'Add the files, choose another column with `{key}`, or set select.{name} = "!= n/a".'
            findings.append(Finding("error", f"{message} {remedy}"))
    return drivers


def _by_column(
    key: str, values: Mapping[str, Value], columns: Sequence[str], findings: list[Finding]
) -> dict[str, Value]:
    """Return a per-column setting with its keys spelt as in the cohort. Unknown columns are errors."""
    for name in values:
        if find_name(name, columns) is None:
            hint = suggestion(name, columns) if columns else "Remove the key."
            findings.append(Finding("error", f"`{key}`: the cohort has no such column as `{name}`. {hint}"))
    return {column: value for name, value in values.items() if (column := find_name(name, columns))}


def with_label_settings(
    cohort: Cohort, name: str, settings: LabelSettings, findings: list[Finding]
) -> Cohort:
    if settings.background is not None:
        chosen = {name: tuple(sorted(settings.background))}
        cohort = replace(
            cohort, scans=tuple(replace(s, background=s.background | chosen) for s in cohort.scans)
        )
    if not settings.names:
        return cohort
    try:
        names = names_of_maps(settings.names, cohort.label_maps(name), findings)
    except InputError as error:
        findings += [Finding("error", f"`labels.{name}.names`: {problem}") for problem in error.args]
        return cohort
    return replace(cohort, label_names=cohort.label_names | {name: names})


def _with_credits(recipe: Recipe, cohort: Cohort) -> Recipe:
    """Add the source of any built-in label names to the release's references."""
    references = recipe.release.references
    owed = [credit for credit in credits_for(list(cohort.label_names.values())) if credit not in references]
    if not owed:
        return recipe
    release = recipe.release.model_copy(update={"references": [*references, *owed]})
    return recipe.model_copy(update={"release": release})


def _inventory(cohort: Cohort) -> Iterator[Finding]:
    """Yield counts of files, labels and people, so that the user can spot a mistake in the table."""
    total = len(cohort.scans)
    for column in (*cohort.channels, "mask", *cohort.label_sets):
        lacking = [scan.id for scan in cohort.scans if column not in scan.files]
        if 0 < len(lacking) < total:
            count = f"{total - len(lacking)} of {total} scans"
            yield Finding("note", f"`{column}` comes from {count}; it is missing for {listing(lacking)}.")
    if marked := [scan.id for scan in cohort.scans if scan.ignore]:
        yield Finding(
            "note", f"`ignore` leaves voxels out of {len(marked)} of {total} scans: {listing(marked)}."
        )
    for name in cohort.label_sets:
        if labels := sorted({label for scan in cohort.scans for label in scan.background.get(name, ())}):
            yield Finding("note", f"`{name}`: label {listing(map(str, labels))} is read as background.")
    people = len({scan.subject or (scan.id,) for scan in cohort.scans})
    if people < total:
        whose = f"{people} people" if people > 1 else "one person"
        yield Finding("note", f"The {total} scans are of {whose}. Scans of one person share their weight.")
    files = Counter(path for scan in cohort.scans for path in set(scan.images.values()))
    if repeated := [str(path) for path, count in files.items() if count > 1]:
        yield Finding("warning", f"Several rows name the same image: {listing(repeated, 3)}.")
    if all(scan.weight > 20 for scan in cohort.scans):
        message = "`weight` says how many times a scan counts. If it holds body weights, rename the column."
        yield Finding("warning", message)
