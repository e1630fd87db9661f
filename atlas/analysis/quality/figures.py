"""The quality figures of a build. Each function streams the scans of one knot through some measures."""

import numpy as np
from torch import Tensor

from atlas.analysis.quality import maps as measures
from atlas.analysis.quality.agreement import IntensityAgreement, LabelAgreement, mean_dice
from atlas.analysis.source import Build
from atlas.geometry.image import Image, resample
from atlas.groupwise.template import Template, most_likely
from atlas.groupwise.warp import Warp
from atlas.ops import sampling

Figures = dict[str, float | None]


def intensities(build: Build, knot: int, channel: str) -> Figures:
    members = _members(build, knot, channel)
    if not members:
        return dict.fromkeys(("deviation", "entropy", "sharpness"))
    agreement = IntensityAgreement(_brain(build, build.template(knot)), build.grid)
    for number, weight in members.items():
        scan, warp = build.prepared(number), _warp(build, number, knot)
        own = scan.channels[channel]
        tissue = own.image.data[resample(scan.mask, own.image.grid).data > 0.5]
        scores = (warp.values(own.image) - tissue.mean()) / tissue.std().clamp(min=1e-6)
        agreement.add(scores.nan_to_num(), weight * warp.coverage(own))
    return agreement.figures()


def labels(build: Build, knot: int, label_set: str) -> Figures:
    members, template = _members(build, knot, label_set), build.template(knot)
    values = [value for number in members for value in build.label_volumes(number)[label_set]]
    agreement = LabelAgreement(_brain(build, template), values, max(len(members), 1))
    for number, weight in members.items():
        scan, warp = build.prepared(number), _warp(build, number, knot)
        own = scan.labels[label_set]
        coverage = warp.coverage(scan.first)
        agreement.add(sampling.nearest(own.data, warp.points(own.grid)), weight, coverage)
    return agreement.figures() | {"dice_with_next_age": _dice_with_next(build, knot, template, label_set)}


def maps(build: Build, knot: int) -> Figures:
    age, template, members = build.knots[knot], build.template(knot), _members(build, knot)
    shape_weights = build.kernel.shape_weights(age)
    members = dict.fromkeys(np.flatnonzero(shape_weights).tolist(), 0.0) | members  # covariates reach further
    scans = ((build.placement(n, age), weight, float(shape_weights[n])) for n, weight in members.items())
    figures = measures.map_figures(scans, build.growth, age, _brain(build, template), build.grid)
    expected = np.exp(sum(shape_weights[n] * np.log(build.brain_volume(n)) for n in members))
    volume = np.count_nonzero(template.mask > 0.5) * build.grid.voxel_volume
    return {**figures, "volume_ratio": float(volume / expected)}


def temporal(build: Build, knot: int) -> Figures:
    figures: Figures = dict.fromkeys(("path_disagreement_mm", "shape_roughness_mm", "intensity_roughness"))
    if knot + 1 == len(build.knots):
        return figures
    points = measures.brain_points(_brain(build, build.template(knot)), build.grid)
    figures["path_disagreement_mm"] = _path_disagreement(build, knot, points)
    if knot > 0:
        driver, trio = next(iter(build.prepared(0).channels)), range(knot - 1, knot + 2)
        images = [Image.of(build.template(k).channels[driver], build.grid, points.device) for k in trio]
        figures.update(measures.roughness(images, build.growth, [build.knots[k] for k in trio], points))
    return figures


def _path_disagreement(build: Build, knot: int, points: Tensor) -> float | None:
    """Over the scans that count both at this knot and at the next."""
    ages = build.knots[knot], build.knots[knot + 1]
    weights = np.minimum(*map(build.kernel.weights, ages))
    shared = np.flatnonzero(weights).tolist()
    gaps = [
        measures.path_disagreement(
            build.placement(n, ages[0]), build.placement(n, ages[1]), build.growth, ages, points
        )
        for n in shared
    ]
    return float(np.average(gaps, weights=weights[shared])) if shared else None


def _dice_with_next(build: Build, knot: int, template: Template, label_set: str) -> float | None:
    if knot + 1 == len(build.knots):
        return None
    own, following = (t.labels.get(label_set) for t in (template, build.template(knot + 1)))
    if not own or not following:
        return None
    grid, step = build.grid, build.growth.transform(*build.knots[knot : knot + 2])
    older = Image.of(most_likely(following, grid.shape), grid, build.device)
    return mean_dice(most_likely(own, grid.shape), resample(older, grid, step, "nearest").numpy())


def _members(build: Build, knot: int, column: str | None = None) -> dict[int, float]:
    """The weights of the scans that count at a knot and have `column`, by number, in a seeded order."""
    weights, scans = build.kernel.weights(build.knots[knot]), build.cohort.scans
    order = np.random.default_rng(knot).permutation(np.flatnonzero(weights)).tolist()
    return {n: float(weights[n]) for n in order if column is None or column in scans[n].files}


def _warp(build: Build, scan: int, knot: int) -> Warp:
    age, growth = build.knots[knot], build.growth
    placement = build.placement(scan, age)
    return Warp(placement.affine, placement.deformation(growth, age), build.grid, growth.size(age))


def _brain(build: Build, template: Template) -> Tensor:
    return Image.of(template.mask >= template.mask.max() / 2, template.grid, build.device).data > 0
