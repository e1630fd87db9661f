"""Checks that a cohort can be built in the space of an earlier release, and adopts its settings."""

import math
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path

from atlas.analysis.model import Model
from atlas.errors import Finding, InputError
from atlas.geometry.grid import Grid
from atlas.io.cohort.model import Cohort
from atlas.io.text.strings import listing
from atlas.recipe.model import Recipe, ReleaseSettings
from atlas.release import layout

_ONLY_POSE = "To take only its pose, name one of its templates as `reference` instead."


def adopt_space(
    recipe: Recipe, cohort: Cohort, driver: str, findings: list[Finding]
) -> tuple[Recipe, Model | None]:
    """Return the recipe with the ages and resolution of its `space`, and that release's model."""
    if recipe.space is None:
        return recipe, None
    try:
        root, model, is_symmetric = _open(recipe.space, driver)
    except InputError as error:
        raise InputError(*(f"`space`: {problem}" for problem in error.args)) from error
    if problems := list(_conflicts(recipe, cohort, model, is_symmetric)):
        raise InputError(*(f"`space`: {root} {problem}" for problem in problems))
    if recipe.reference is not None:
        findings.append(Finding("warning", "`space` sets the pose, so `reference` is not used."))
    ages = recipe.ages
    if model.age_unit and not ages:
        ages = list(model.ages)
        findings.append(Finding("note", f"The ages are those of `space`, {model.span}. `ages` sets others."))
    settled = {"space": root, "ages": ages, "resolution": float(f"{model.grid.voxel_size:.12g}")}
    return recipe.model_copy(update=settled | {"release": _crediting(recipe.release, model)}), model


def check_geometry(recipe: Recipe, earlier: Model | None, grids: Sequence[Grid]) -> Iterator[Finding]:
    """Yield an error if the scans' grids do not suit `space` or `template.symmetric`."""
    axes = grids[0].axes
    if earlier is not None and earlier.grid.axes != axes:
        theirs, ours = _kind(earlier.grid), _kind(grids[0])
        yield Finding("error", f"`space`: {recipe.space} holds {theirs}, but the scans are {ours}.")
    if recipe.template.symmetric and 0 not in axes:
        yield Finding(
            "error", "`template.symmetric`: sagittal slices have no left and right. Remove the key."
        )


def protect_space(recipe: Recipe, out: Path) -> None:
    """Refuse a build that would overwrite the release named by its own `space`."""
    if recipe.space is not None and recipe.space.resolve().is_relative_to((out / "release").resolve()):
        raise InputError(f"This build would replace its own `space`, {recipe.space}. Choose another --out.")


def _open(path: Path, driver: str) -> tuple[Path, Model, bool]:
    """Return the release's root, its model and whether it is symmetric.

    Verify the files that a build reads.
    """
    from atlas.release.reader import Release  # imports torch, which other plans do not need

    release = Release.open(path)
    knots = release.model.knots
    shared = [name for name in release.model.channels if all(name in knot.channels for knot in knots)]
    if driver not in shared:
        raise InputError(
            f"{release.root} has {listing(shared)} at every age, but not `{driver}`. "
            "Drive registration by one of those (`registration.channels`), or rename the cohort's column."
        )
    for interval in range(len(knots) - 1):
        release.file(layout.velocity(interval))
    for knot in range(len(knots)):
        release.path(knot, driver)
    recipe = tomllib.loads(release.file(layout.RECIPE).read_text(encoding="utf-8"))
    return release.root, release.model, recipe.get("template", {}).get("symmetric", False)


def _conflicts(recipe: Recipe, cohort: Cohort, model: Model, is_symmetric: bool) -> Iterator[str]:
    has_ages, size = cohort.scans[0].age is not None, model.grid.voxel_size
    if has_ages and model.age_unit is None:
        yield f'has no ages, but the cohort has. Set age_column = "none". {_ONLY_POSE}'
    elif not has_ages and model.age_unit is not None:
        yield f"covers {model.span}, but the cohort has no ages. {_ONLY_POSE}"
    elif has_ages and model.age_unit != recipe.age_unit:
        yield f"counts age in {model.age_unit}, the cohort in {recipe.age_unit}. Give both one `age_unit`."
    if recipe.resolution is not None and not math.isclose(recipe.resolution, size, rel_tol=1e-4):
        yield f"has voxels of {size:g} mm, but `resolution` is {recipe.resolution:g}. Remove `resolution`."
    if recipe.template.symmetric and not is_symmetric:
        yield f"was not built with `template.symmetric`, so no symmetric atlas fits it. {_ONLY_POSE}"


def _crediting(release: ReleaseSettings, model: Model) -> ReleaseSettings:
    """Add the earlier atlas to the references, by name because its path is private."""
    title = f"{model.name} {model.version}" if model.version else model.name
    authors = f", by {', '.join(model.credits.authors)}" if model.credits.authors else ""
    credit = f"Built in the space of the atlas {title} ({model.credits.license}){authors}"
    return release.model_copy(update={"references": list(dict.fromkeys([*release.references, credit]))})


def _kind(grid: Grid) -> str:
    slices = {(1, 2): "sagittal slices", (0, 2): "coronal slices", (0, 1): "axial slices"}
    return next((name for axes, name in slices.items() if axes == grid.axes), "volumes")
