"""Reads label maps that were drawn on an atlas's templates, and checks that they belong there."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from atlas.analysis import source
from atlas.analysis.blend import Blend
from atlas.analysis.relabelling import overlap
from atlas.errors import InputError
from atlas.geometry.image import Image, resample
from atlas.groupwise.template import most_likely
from atlas.io.cohort.age_columns import is_age, stated_unit
from atlas.io.files import locate
from atlas.io.images.headers import Source, names_image, open_image
from atlas.io.images.volumes import read_labels
from atlas.io.text.ages import parse_number
from atlas.io.text.table import TABLE_ENDINGS, read_table
from atlas.ops import filters
from atlas.release import layout
from atlas.release.probabilities import LEVELS
from atlas.release.reader import Release, age_within

_MOST_OUTSIDE = 0.25  # of a map's labelled voxels, beyond the brain and two voxels around it
_MOST_ERASED = 0.5  # of the labelled voxels, by a correction
_SAME, _LESS = 0.95, 0.05  # of Dice: a map is of an age that it overlaps so well, and others so much less


@dataclass(frozen=True, eq=False)
class Drawing:
    """A label map on the atlas's grid. Of a correction, `before` is the map that it was drawn on."""

    labels: np.ndarray
    before: np.ndarray | None


def listed_maps(release: Release, given: Source, age: float | str | None, name: str) -> dict[float, Source]:
    """The maps by age: one at `age`, or those of a table with the columns `age` and `dseg`."""
    if not isinstance(given, str | Path) or Path(given).suffix.lower() not in TABLE_ENDINGS:
        return {_age(release, age, "--age", given, name): given}
    if age is not None:
        raise InputError("With a table, give the ages in its `age` column, and leave out --age.")
    table = read_table(given, is_age)
    files = [c for c in table.header if any(names_image(row.cells[c]) for row in table.rows)]
    ages, files = list(filter(is_age, table.header)), [c for c in files if c == name] or files
    if table.problems or len(ages) != 1 or len(files) != 1:
        advice = f"{given} needs one column `age`, one column `{name}` of label maps, and a row for each map."
        raise InputError(*table.problems or [advice])
    rows, unit = (
        [(row.place, row.cells[ages[0]], row.cells[files[0]]) for row in table.rows],
        stated_unit(ages[0]),
    )
    if not rows[0][1][:1].isdigit() and not names_image(rows[0][2]):  # a row of units
        unit = stated_unit(rows.pop(0)[1]) or unit
    maps: dict[float, Source] = {}
    problems = []
    for place, typed, cell in rows:
        path = locate(cell, Path(given).absolute().parent)
        try:
            if not names_image(cell):
                raise InputError(f"'{cell}' is no label map. Give its file, or remove the row.")
            typed = f"{typed} {unit}" if unit and parse_number(typed) is not None else typed
            if maps.setdefault(own := _age(release, typed, "The age", path, name), path) != path:
                raise InputError(f"there is already a map for the age {own:g}. Keep one.")
        except InputError as error:
            problems.append(f"{place}: {error}")
    if problems:
        raise InputError(*problems)
    return dict(sorted(maps.items()))


def read_drawings(release: Release, maps: Mapping[float, Source], name: str) -> dict[float, Drawing]:
    """Read the maps, or raise InputError with all that is wrong."""
    drawings, problems = {}, list[str]()
    for age, given in maps.items():
        try:
            drawings[age] = _read(release, given, age, name)
        except InputError as error:
            problems += error.args
    if problems:
        raise InputError(*problems)
    return drawings


def label_map_at(release: Release, age: float, name: str) -> np.ndarray:
    """The map that `sample` writes at an age. An edited one is made again from its probabilities."""
    model = release.model
    if age in model.ages and not release.is_edited(knot := model.ages.index(age), name):
        return release.label_map(knot, name)
    patches = Blend.at(release, age).probabilities(name)
    if age in model.ages and model.imported and any((p.values % 1).any() for p in patches.values()):
        raise InputError(
            f"The edits of `{name}` cannot be told from the published map, which need not follow its "
            "probabilities. Move the edited file elsewhere, restore the release, and name the moved file."
        )
    return most_likely(patches, model.shape)


def _age(release: Release, typed: float | str | None, option: str, given: Source, name: str) -> float:
    model = release.model
    if typed is not None and model.age_unit is None:
        raise InputError("This atlas is one template without ages. Leave out --age.")
    if typed is not None:
        return age_within(model.ages, str(model.age_unit), typed, option)
    for knot, age in enumerate(model.ages):
        own = release.root / layout.Layout(model).image(knot, layout.label_map(name))
        if len(model.ages) == 1 or (isinstance(given, str | Path) and Path(given).resolve() == own.resolve()):
            return age
    raise InputError(f"Say with --age on which template the map was drawn: the atlas covers {model.span}.")


def _read(release: Release, given: Source, age: float, name: str) -> Drawing:
    header, model = open_image(given), release.model
    values, grid = read_labels(given)
    if not grid.shares_voxels(model.grid):
        raise InputError(
            f"{header.name} was not drawn on this atlas: its voxels are not among the template's. Draw "
            "on an image from `atlas sample`. For the labels of another template, import that first."
        )
    if not values.any():
        raise InputError(f"{header.name} is empty: all its voxels are 0. Save your drawing, and try again.")
    labels, covered = (
        resample(Image.of(v, grid), model.grid, mode="nearest").numpy() for v in (values, values * 0 + 1)
    )
    before = label_map_at(release, age, name) if name in model.label_sets_at(age) else None
    if before is not None:  # beyond a cropped map, nothing was changed
        labels = np.where((covered > 0) & ~_ties(release, age, name, labels, before), labels, before)
    brain = Blend.at(release, age).image(source.MASK_PROBABILITY).data >= 0.5
    anatomy = filters.dilate(brain, 2).numpy() | (False if before is None else before > 0)
    inside = np.count_nonzero(labels * anatomy * covered) / np.count_nonzero(values)
    other = _better_age(release, labels, name, before, brain)
    if other is not None:
        raise InputError(
            f"{header.name} is of the template at {other:g} {model.age_unit}, not at {age:g}. "
            "Correct the age."
        )
    if 1 - inside > _MOST_OUTSIDE:
        raise InputError(
            f"{1 - inside:.0%} of the labels of {header.name} lie outside the template's {model.anatomy}. "
            "Check that it was drawn on this atlas" + f", at {age:g} {model.age_unit}." * bool(model.age_unit)
        )
    if before is not None and np.count_nonzero(before * (labels == 0)) > _MOST_ERASED * np.count_nonzero(
        before
    ):
        raise InputError(
            f"The atlas has the labels `{name}` already, and {header.name} would erase most of them. Give "
            "it a set of its own with --name, or draw it into the atlas's label map."
        )
    return Drawing(labels, before)


def _ties(release: Release, age: float, name: str, labels: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Where an edited map may differ from `before` only because probabilities are stored rounded."""
    model, ties = release.model, np.zeros(labels.shape, bool)
    if age in model.ages and release.is_edited(model.ages.index(age), name):
        chances = np.zeros((3, *labels.shape), np.float32)
        for value, patch in Blend.at(release, age).probabilities(name).items():
            for chance, chosen in zip(
                chances, (labels == value, before == value, np.ones_like(ties)), strict=True
            ):
                chance[patch.box] += patch.values * chosen[patch.box]
        gaps = np.where((labels > 0) & (before > 0), chances[0] - chances[1], chances[2] - 0.5)
        ties = np.abs(gaps) < 4 / LEVELS
    return ties


def _better_age(
    release: Release, labels: np.ndarray, name: str, before: np.ndarray | None, brain: torch.Tensor
) -> float | None:
    """Another age that the map is clearly of, by its labels if it is a correction, or else by its outline."""
    model = release.model
    own = overlap(labels > 0, brain.numpy()) if before is None else overlap(labels, before)
    for knot, age in enumerate(model.ages if own < 1 - _LESS else ()):
        if before is None:
            other = overlap(labels > 0, release.image(knot, layout.MASK).numpy() > 0)
        else:
            other = (
                overlap(labels, label_map_at(release, age, name))
                if name in model.knots[knot].label_sets
                else 0
            )
        if other > max(_SAME, own + _LESS):
            return age
    return None
