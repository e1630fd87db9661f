"""Which channels and label sets are released at which ages."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from atlas.errors import Finding
from atlas.groupwise.kernel import Kernel
from atlas.io.cohort.model import Cohort
from atlas.io.text.strings import listing
from atlas.recipe.model import Recipe


def released_columns(
    kernel: Kernel, cohort: Cohort, drivers: Collection[str], quantitative: Collection[str], age: float
) -> dict[str, np.ndarray]:
    """The channels and label sets of the template at `age`, each with a mask of the scans that have it.

    One of these scans must be near that age, or as near as any other. A quantitative channel also ends
    with its scans' ages. A driving channel is always released.
    """
    weights, gaps, columns = kernel.weights(age), np.abs(kernel.ages - age), {}
    for name in (*cohort.channels, *cohort.label_sets):
        has = np.array([name in scan.files for scan in cohort.scans])
        if not weights[has].any():
            continue
        own, slack = kernel.ages[has], kernel.step / 2
        if name in quantitative:
            is_known = kernel.is_near(age, has) and own.min() - slack <= age <= own.max() + slack
        else:
            is_known = kernel.is_near(age, has) or gaps[has].min() <= gaps.min()
        if is_known or (name in drivers and name in cohort.channels):
            columns[name] = has
    return columns


def absent_columns(
    recipe: Recipe, kernel: Kernel, cohort: Cohort, drivers: Collection[str], knots: Sequence[float]
) -> Iterator[Finding]:
    """Name the ages at which each channel or label set is not released."""
    quantitative = recipe.template.quantitative(cohort.channels)
    held = {age: released_columns(kernel, cohort, drivers, quantitative, age) for age in knots}
    for name in (*cohort.channels, *cohort.label_sets):
        if ages := [f"{age:g}" for age in knots if name not in held[age]]:
            where = f"{listing(ages, 20)} {recipe.age_unit}"
            yield Finding("note", f"`{name}` is not released at {where}: no scan with it is near enough.")
