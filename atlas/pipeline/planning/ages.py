"""The ages of a build: its knots, its kernel, and how well the cohort supports them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from atlas.analysis.quality.outliers import size_excess
from atlas.errors import Finding, InputError
from atlas.geometry.grid import Grid
from atlas.groupwise.kernel import Kernel, default_knots, natural_spacing
from atlas.io.cohort.model import Cohort
from atlas.io.limits import MAX_KNOTS
from atlas.io.text.strings import listing
from atlas.recipe.model import Recipe

_OLDEST_NEWBORN = 50  # weeks after the last menstrual period
_GESTATION_DAYS = (100, 330)
_ODD_BOX = 6.0  # times the usual volume. Twice the voxel size gives 8, and a head among brains up to about 4.


def plan_ages(cohort: Cohort, recipe: Recipe) -> tuple[Kernel, tuple[float, ...], list[Finding]]:
    """Return the kernel, the knots and any warnings. Without ages, every age and the single knot are 0."""
    ages = np.array([scan.age or 0.0 for scan in cohort.scans])
    people = [f"subject {scan.subject}" if scan.subject else f"scan {scan.id}" for scan in cohort.scans]
    kernel = Kernel(
        ages=ages,
        counts=np.array([scan.weight for scan in cohort.scans]),
        subjects=np.unique(people, return_inverse=True)[1],
        step=natural_spacing(ages, recipe.age_unit),
        local_linear=recipe.kernel.regression == "local-linear",
    )
    findings = []
    if recipe.method == "pairwise":
        cost = f"up to {len(ages) * (len(ages) - 1) // 2:,} registrations for {len(ages):,} scans"
        findings.append(Finding("warning", f"The pairwise method's time and disk use are quadratic: {cost}."))
    if len(ages) == 1:
        findings.append(Finding("warning", "There is one scan, so support is thin: the atlas is that scan."))
    if cohort.scans[0].age is None:
        if recipe.ages:
            findings.append(
                Finding("warning", "The cohort has no ages, so the recipe's `ages` are not used.")
            )
        return kernel, (0.0,), findings
    wanted = recipe.ages or list(default_knots(ages, kernel.step))
    kernel = _with_widths(kernel, wanted, recipe)
    knots = _supported_knots(wanted, kernel, recipe.age_unit, findings)
    if len(ages) > 1:
        findings += _thin_support(kernel, knots, recipe.age_unit)
    return kernel, knots, findings


def odd_sizes(cohort: Cohort, kernel: Kernel, boxes: Mapping[str, Grid]) -> Iterator[Finding]:
    """Yield a warning for each scan whose anatomy fills a box far too large or small for its age."""
    volumes = [np.prod(boxes[scan.id].shape) * boxes[scan.id].voxel_volume for scan in cohort.scans]
    for scan, excess in zip(cohort.scans, size_excess(kernel.ages, None, np.log(volumes)), strict=True):
        if abs(excess) > np.log(_ODD_BOX):
            ratio = f"{np.exp(excess / len(boxes[scan.id].axes)):.2g} times as wide as is usual"
            yield Finding(
                "warning", f"Scan {scan.id} is {ratio}. Check its voxel size, its age and its mask."
            )


def likely_unit(cohort: Cohort) -> str | None:
    """Return "days" or "years" if ages that were read as weeks are far more plausible in that unit."""
    ages = [scan.age for scan in cohort.scans if scan.age is not None]
    if cohort.age_unit != "weeks" or not ages:
        return None
    if _GESTATION_DAYS[0] <= min(ages) <= max(ages) <= _GESTATION_DAYS[1]:
        return "days"
    return "years" if _OLDEST_NEWBORN < max(ages) < 110 else None


def check_age_unit(cohort: Cohort, unit_is_stated: bool) -> Iterator[Finding]:
    """Yield a finding if ages that were read as weeks are more plausible in another unit."""
    ages = {scan.id: scan.age for scan in cohort.scans if scan.age is not None}
    if cohort.age_unit != "weeks" or not ages:
        return
    low, high = min(ages.values()), max(ages.values())
    like_days = [f"{id} ({a:g})" for id, a in ages.items() if _GESTATION_DAYS[0] <= a <= _GESTATION_DAYS[1]]
    newborns = sum(age <= _OLDEST_NEWBORN for age in ages.values())
    span = f"The ages run from {low:g} to {high:g} and are read as weeks."
    if like_days and newborns and newborns + len(like_days) == len(ages):
        message = f"Among ages of at most {_OLDEST_NEWBORN} weeks are {listing(like_days)}. Are those days?"
        remedy = 'Write them as `224 d`, or confirm them by setting age_unit = "weeks".'
        yield Finding("warning" if unit_is_stated else "error", f"{message} {remedy}")
    elif len(like_days) > len(ages) / 2:
        yield Finding("warning", f'{span} Are they days? If so, set age_unit = "days".')
    elif not unit_is_stated and (high > _OLDEST_NEWBORN or low < 10):
        likely = "years" if high < 110 else "days"
        yield Finding("warning", f'{span} If they are {likely} or months, say so: age_unit = "{likely}".')


def _with_widths(kernel: Kernel, ages: list[float], recipe: Recipe) -> Kernel:
    sigma, size = recipe.kernel.sigma, recipe.kernel.effective_size
    if sigma is None:
        return replace(kernel, target=size) if size else kernel.with_default_target()
    widths = np.atleast_1d(sigma)
    if len(widths) not in (1, len(ages)):
        raise InputError(
            f"`kernel.sigma` lists {len(widths)} widths for {len(ages)} ages ({_listed(ages)}). "
            "Give one width, or one for each of `ages`."
        )
    order = np.argsort(ages)
    return replace(kernel, listed=(sorted(ages), np.broadcast_to(widths, len(ages))[order].tolist()))


def _supported_knots(
    wanted: list[float], kernel: Kernel, unit: str, findings: list[Finding]
) -> tuple[float, ...]:
    """Keep the wanted ages within one knot spacing of the cohort's range; no data support the others."""
    if len(wanted) > MAX_KNOTS:
        raise InputError(f"`ages` lists {len(wanted):,} ages, above the limit of {MAX_KNOTS:,}.")
    low, high = kernel.ages.min(), kernel.ages.max()
    beyond = {float(age): max(low - age, age - high) / kernel.step for age in sorted(wanted)}
    knots = tuple(age for age, distance in beyond.items() if distance <= 1)
    outside = f"outside the cohort's {low:g} to {high:g} {unit}"
    if not knots:
        raise InputError(
            f"Every one of `ages` ({_listed(wanted)}) lies {outside}. Check them and `age_unit`."
        )
    if far := [age for age in beyond if age not in knots]:
        findings.append(
            Finding("warning", f"No support for the ages {_listed(far)}, far {outside}: not built.")
        )
    if near := [age for age in knots if beyond[age] > 0.25]:
        findings.append(Finding("warning", f"Thin support at {_listed(near)}, {outside}: extrapolated."))
    return knots


def _thin_support(kernel: Kernel, knots: tuple[float, ...], unit: str) -> Iterator[Finding]:
    ages = np.unique(kernel.ages)
    usual = np.quantile(np.diff(ages), 0.5, method="lower") if len(ages) > 1 else 0
    wide = np.clip(3 * usual, 1.5 * kernel.step, 3 * kernel.step)
    for young, old in pairwise(ages):
        if old - young >= wide and young < knots[-1] and old > knots[0]:
            gap = f"the gap between {young:g} and {old:g} {unit}, which has no scan"
            yield Finding("warning", f"Thin support in {gap}: the atlas is interpolated there.")
    if far := [age for age in knots if not kernel.is_near(age)]:
        remedy = "The atlas there is inferred from other ages. Add scans, or choose other `ages`."
        yield Finding("warning", f"No scan is near {_listed(far)} {unit}. {remedy}")
    if sparse := [age for age in knots if age not in far and kernel.effective_size(age) < 1.5]:
        yield Finding(
            "warning", f"Thin support at {_listed(sparse)} {unit}: little more than one person counts."
        )


def _listed(ages: list[float]) -> str:
    return listing((f"{age:g}" for age in ages), 12)
