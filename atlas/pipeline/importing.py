"""Makes a release of a published atlas. Its images stay as they are, and only growth is estimated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, cast

import nibabel as nib
import numpy as np

from atlas.analysis.blend import trimmed
from atlas.analysis.model import Credits, Knot, Model, Norm
from atlas.analysis.relabelling import indicators, refinement_for
from atlas.errors import InputError
from atlas.execution.deferred import defer, fetch
from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, Interpolation, resample
from atlas.groupwise import between
from atlas.groupwise.growth import Growth
from atlas.groupwise.template import Patch, Template, most_likely
from atlas.io.cohort.model import Scan
from atlas.io.cohort.published import Probability, Published
from atlas.io.images.headers import open_image
from atlas.io.images.scans import read_scan
from atlas.io.images.shear import orthogonal
from atlas.io.images.volumes import read_grid, read_image, read_labels, read_mask
from atlas.preprocess.settings import PreprocessSettings
from atlas.recipe.model import Recipe
from atlas.registration.register import align
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings
from atlas.release import layout
from atlas.release.writer import write_growth, write_knot
from atlas.version import __version__

_MOST_TURN, _MOST_SHIFT = 25.0, 0.25  # between neighbours: degrees, and the share of the brain's length


@dataclass(frozen=True, eq=False)
class _Facts:
    corners: np.ndarray
    volume: float  # of the brain, in mm³
    labels: dict[str, list[int]]  # by set
    filled: dict[str, float]  # the share of the brain that each set labels


@dataclass(frozen=True, eq=False)
class _Read:
    scan: PreparedScan  # the driving channel, as registration takes it
    facts: _Facts


@dataclass(frozen=True, eq=False)
class _Maps:
    """One template's probability maps by label set, on the atlas's grid but on their published scale."""

    patches: dict[str, dict[int, Patch]]
    peaks: dict[str, float]


def import_templates(
    runner: Runner, published: Published, recipe: Recipe, driver: str, root: Path, progress: Progress
) -> Model:
    """Write the images and growth of a release into `root`, and return its model."""
    scans, grid = (
        published.cohort.scans,
        common_grid([read_grid(s.images[driver]) for s in published.cohort.scans]),
    )
    progress.phase("Reading", 0.2)
    reads = [defer(_read, "Reading templates", label=scan.id)(scan, driver) for scan in scans]
    pairs = list(pairwise(each.scan for each in reads))
    affines, facts = fetch(
        runner,
        ([defer(_affine, "Aligning")(a, b) for a, b in pairs], [each.facts for each in reads]),
    )
    _require_one_space(scans, affines, [each.corners for each in facts])
    published = published.numbered(
        {n: {v for each in facts for v in each.labels.get(n, ())} for n in published.cohort.label_sets}
    )
    maps = [
        defer(_maps, "Reading templates")(published.probabilities.get(scan.id, {}), grid) for scan in scans
    ]
    peaks = fetch(runner, [each.peaks for each in maps])
    scales = {n: _full_scale(max(own.get(n, 0.0) for own in peaks)) for each in peaks for n in each}
    ages = [scan.age or 0.0 for scan in scans]
    growth = between.sizes(ages, affines, max(facts, key=lambda each: each.volume).corners.mean(0))
    working = between.shared_grid(growth, [each.corners for each in facts], grid.voxel_size)
    steps = [
        defer(between.step, "Estimating growth", gpu=True, cost=5)(a, b, matrix, np.array(ends), working)
        for (a, b), matrix, ends in zip(pairs, affines, pairwise(map(growth.size, ages)), strict=True)
    ]
    model = _model(published, recipe, driver, grid, growth, facts)
    progress.phase("Growth and release", 0.8)
    write = defer(_write, "Writing the release")
    written: list[None] = []
    for k, scan in enumerate(scans):
        near = replace(growth, steps=steps).spanning(ages[max(k - 1, 0) : k + 2])
        written.append(write(root, model, k, scan, maps[k].patches, scales, reads[k].scan, near))
    fetch(runner, written)
    return model


def common_grid(grids: Sequence[Grid]) -> Grid:
    """The grid with the smallest voxels, extended to hold the others."""
    base = orthogonal(min(grids, key=lambda grid: round(grid.voxel_volume, 6)))
    corners = affine.apply(base.inverse, np.concatenate([grid.corners() for grid in grids]))
    first, last = np.floor(corners.min(0) + 0.5), np.floor(corners.max(0) + 0.5)
    return base.region(first, last - first + 1)


def _read(scan: Scan, driver: str) -> _Read:
    labels = {name: read_labels(path, scan.background.get(name, ())) for name, path in scan.labels.items()}
    as_given = PreprocessSettings.model_validate(dict.fromkeys(PreprocessSettings.model_fields, "off"))
    prepared = read_scan({driver: scan.images[driver]}, scan.mask, settings=as_given)
    volume = float(prepared.mask.data.sum()) * prepared.mask.grid.voxel_volume
    values = {name: np.unique(own[own > 0]).tolist() for name, (own, _) in labels.items()}
    filled = {n: int(np.count_nonzero(own)) * grid.voxel_volume / volume for n, (own, grid) in labels.items()}
    return _Read(prepared, _Facts(between.brain_corners(prepared), volume, values, filled))


def _affine(earlier: PreparedScan, later: PreparedScan) -> np.ndarray:
    return align(earlier, later)


def _require_one_space(
    scans: Sequence[Scan], affines: Sequence[np.ndarray], corners: Sequence[np.ndarray]
) -> None:
    problems = []
    for (a, b), matrix, box in zip(pairwise(scans), affines, corners, strict=False):
        turn = np.degrees(
            np.arccos(np.clip((np.trace(affine.nearest_rotation(matrix[:3, :3])) - 1) / 2, -1, 1))
        )
        shift = np.linalg.norm(affine.apply(matrix, box.mean(0)) - box.mean(0))
        if turn > _MOST_TURN or shift > _MOST_SHIFT * np.ptp(box, axis=0).max():
            problems.append(
                f"The templates {a.id} and {b.id} are not in one space: they lie {shift:.0f} mm and "
                f"{turn:.0f}° apart. Correct their headers, or build an atlas from them with `atlas build`."
            )
    if problems:
        raise InputError(*problems)


def _model(
    published: Published, recipe: Recipe, driver: str, grid: Grid, growth: Growth, facts: Sequence[_Facts]
) -> Model:
    cohort, has_ages = published.cohort, published.cohort.scans[0].age is not None
    values = [
        {name: set(own) for name, own in each.labels.items() if own}
        | {
            name: {int(p.label) for p in maps if p.label} | set(each.labels.get(name, ()))
            for name, maps in published.probabilities.get(scan.id, {}).items()
        }
        for scan, each in zip(cohort.scans, facts, strict=True)
    ]
    labels = {
        name: layout.named_labels(indices, cohort.label_names.get(name, {}))
        for name in cohort.label_sets
        if (indices := sorted({index for own in values for index in own.get(name, ())}))
    }
    filled = {name: max(each.filled.get(name, 1.0) for each in facts) for name in labels}
    fixed = {name: own.refinement for name, own in recipe.labels.items() if own.refinement is not None}
    knots = [
        Knot(
            age=age,
            cohort=number if has_ages else None,
            log_stretch=stretch.tolist(),
            effective_size=1,
            least_effective_size=1,
            kernel_width=None,
            channels=tuple(scan.images),
            label_sets=tuple(own),
            brain_volume=Norm(mean=round(each.volume, 1), deviation=None),
            label_volumes={},
        )
        for scan, age, number, stretch, own, each in zip(
            cohort.scans,
            growth.knots,
            layout.cohort_numbers(growth.knots),
            growth.log_stretches,
            values,
            facts,
            strict=True,
        )
    ]
    return Model.model_validate(
        {
            "software_version": __version__,
            "name": " ".join(recipe.name.split()),
            "identifier": layout.letters_and_digits(recipe.name) or "atlas",
            "credits": Credits.model_validate(recipe.release.model_dump()),
            "imported": True,
            "age_unit": cohort.age_unit if has_ages else None,
            "scans": 0,
            "people": 0,
            "skull_stripped": False,
            "anatomy": recipe.anatomy or "brain",
            **grid.to_json(),
            "centre": growth.centre.tolist(),
            "channels": cohort.channels,
            "quantitative": recipe.template.quantitative(cohort.channels),
            "labels": labels,
            "refinement": {n: fixed.get(n, refinement_for(len(own), filled[n])) for n, own in labels.items()},
            "drivers": {driver: 1.0},
            "settings": Settings(),
            "rounds": 0,
            "knots": knots,
        }
    )


def _write(
    root: Path,
    model: Model,
    knot: int,
    scan: Scan,
    probabilities: Mapping[str, dict[int, Patch]],
    scales: Mapping[str, float],
    prepared: PreparedScan,
    growth: Growth,
) -> None:
    grid, maps, labels = model.grid, {}, {}
    channels = {name: _on(grid, *read_image(path), "cubic") for name, path in scan.images.items()}
    mask = _on(
        grid, *(read_mask(scan.mask) if scan.mask else (prepared.mask.numpy(), prepared.mask.grid)), "linear"
    )
    for name in model.knots[knot].label_sets:
        given = probabilities.get(name, {})
        for patch in given.values():  # in place, since there may be hundreds
            np.minimum(patch.values / np.float32(scales[name]), 1, out=patch.values)
        if name in scan.labels:
            maps[name] = _on(grid, *read_labels(scan.labels[name], scan.background.get(name, ())), "nearest")
        labels[name] = (indicators(maps[name]) if name in maps else {}) | given
        maps.setdefault(name, most_likely(labels[name], grid.shape))
    blank, brains = (
        np.zeros(grid.shape, np.float32),
        {n: image * (mask >= 0.5) for n, image in channels.items()},
    )
    template = Template(
        grid, channels, dict.fromkeys(channels, blank), mask, blank, blank, labels, brains, blank + 1
    )
    write_knot(root, model, knot, template, maps)
    write_growth(root, model, knot, growth, mask)


def _on(grid: Grid, values: np.ndarray, own: Grid, mode: Interpolation) -> np.ndarray:
    """The values on `grid`: the very same ones, if their voxels are among its own."""
    image = Image.of(np.nan_to_num(values), own)
    if mode == "nearest" or not own.shares_voxels(grid):
        return resample(image, grid, mode=mode).numpy()
    return (
        resample(Image.of(image.numpy().view(np.int32), own), grid, mode="nearest").numpy().view(np.float32)
    )


def _values(given: Probability) -> tuple[np.ndarray, Grid]:
    if given.frame is None:
        return read_image(given.path)
    grid = open_image(given.path, several=True).grid
    return np.asarray(_frames(given.path)[..., given.frame], np.float32), grid


def _maps(sets: Mapping[str, Sequence[Probability]], grid: Grid) -> _Maps:
    maps = _Maps({name: {} for name in sets}, dict.fromkeys(sets, 0.0))
    for name, listed in sets.items():
        for given in listed:
            values, own = _values(given)
            maps.peaks[name] = max(maps.peaks[name], float(np.nanmax(values)))
            if given.label:
                patch = Patch((0, 0, 0), _on(grid, values, own, "linear").clip(min=0))
                maps.patches[name][int(given.label)] = trimmed(patch)
    return maps


def _full_scale(peak: float) -> float:
    """Maps are also published in per cent, and from 0 to 255. One faint map would not tell which."""
    return next(full for full in (1, 100, 255, peak) if peak <= 1.01 * full)


@lru_cache(1)
def _frames(path: Path) -> Any:
    """A file's frames. It stays open, since each is otherwise inflated from the file's start."""
    return cast(nib.Nifti1Image, nib.load(path, keep_file_open=True)).dataobj
