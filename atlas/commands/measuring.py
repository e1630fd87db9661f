"""The tasks of `atlas evaluate`. Each streams the scans of one knot through a family of measures."""

import numpy as np
from torch import Tensor

from atlas.execution import device
from atlas.geometry.image import Image, resample
from atlas.groupwise.averaging import Warp
from atlas.groupwise.template import Template, most_likely
from atlas.ops import sampling
from atlas.pipeline.finished import Finished
from atlas.report import maps as measures
from atlas.report.agreement import IntensityAgreement, LabelAgreement, mean_dice

Figures = dict[str, float | None]


def intensities(finished: Finished, knot: int, channel: str) -> Figures:
    members = _members(finished, knot, channel)
    if not members:
        return dict.fromkeys(("deviation", "entropy", "sharpness"))
    agreement = IntensityAgreement(_brain(finished.template(knot)), finished.grid)
    for number, weight in members.items():
        scan, warp = finished.prepared(number), _warp(finished, number, knot)
        own = scan.channels[channel]
        tissue = own.image.data[resample(scan.mask, own.image.grid).data > 0.5]
        scores = (warp.values(own.image) - tissue.mean()) / tissue.std().clamp(min=1e-6)
        agreement.add(scores.nan_to_num(), weight * warp.coverage(own))
    return agreement.figures()


def labels(finished: Finished, knot: int, label_set: str) -> Figures:
    members, template = _members(finished, knot, label_set), finished.template(knot)
    values = [value for number in members for value in finished.label_volumes(number)[label_set]]
    agreement = LabelAgreement(_brain(template), values, max(len(members), 1))
    for number, weight in members.items():
        scan, warp = finished.prepared(number), _warp(finished, number, knot)
        own = scan.labels[label_set]
        coverage = warp.coverage(scan.channels[next(iter(finished.drivers))])
        agreement.add(sampling.nearest(own.data, warp.points(own.grid)), weight, coverage)
    return agreement.figures() | {"dice_with_next_age": _dice_with_next(finished, knot, template, label_set)}


def maps(finished: Finished, knot: int) -> Figures:
    age, template, members = finished.knots[knot], finished.template(knot), _members(finished, knot)
    shape_weights = finished.kernel.shape_weights(age)
    scans = ((finished.placement(n, age), weight, float(shape_weights[n])) for n, weight in members.items())
    figures = measures.map_figures(scans, finished.growth, age, _brain(template), finished.grid)
    expected = np.exp(sum(shape_weights[n] * np.log(finished.brain_volume(n)) for n in members))
    volume = np.count_nonzero(template.mask > 0.5) * finished.grid.voxel_volume
    return {**figures, "volume_ratio": float(volume / expected)}


def temporal(finished: Finished, knot: int) -> Figures:
    figures: Figures = dict.fromkeys(("path_disagreement_mm", "shape_roughness_mm", "intensity_roughness"))
    if knot + 1 == len(finished.knots):
        return figures
    points = measures.brain_points(_brain(finished.template(knot)), finished.grid)
    figures["path_disagreement_mm"] = _path_disagreement(finished, knot, points)
    if knot > 0:
        driver, trio = next(iter(finished.drivers)), range(knot - 1, knot + 2)
        images = [Image.of(finished.template(k).channels[driver], finished.grid, points.device) for k in trio]
        figures.update(measures.roughness(images, finished.growth, [finished.knots[k] for k in trio], points))
    return figures


def _path_disagreement(finished: Finished, knot: int, points: Tensor) -> float | None:
    """Over the scans that count both at this knot and at the next."""
    ages = finished.knots[knot], finished.knots[knot + 1]
    weights = np.minimum(*map(finished.kernel.weights, ages))
    shared = np.flatnonzero(weights).tolist()
    gaps = [
        measures.path_disagreement(
            finished.placement(n, ages[0]), finished.placement(n, ages[1]), finished.growth, ages, points
        )
        for n in shared
    ]
    return float(np.average(gaps, weights=weights[shared])) if shared else None


def _dice_with_next(finished: Finished, knot: int, template: Template, label_set: str) -> float | None:
    if knot + 1 == len(finished.knots):
        return None
    own, following = (t.labels.get(label_set) for t in (template, finished.template(knot + 1)))
    if not own or not following:
        return None
    grid, step = finished.grid, finished.growth.transform(*finished.knots[knot : knot + 2])
    older = Image.of(most_likely(following, grid.shape), grid, device.current())
    return mean_dice(most_likely(own, grid.shape), resample(older, grid, step, "nearest").numpy())


def _members(finished: Finished, knot: int, column: str | None = None) -> dict[int, float]:
    """The weights of the scans that count at a knot and have `column`, by number, in a seeded order."""
    weights, scans = finished.kernel.weights(finished.knots[knot]), finished.cohort.scans
    order = np.random.default_rng(knot).permutation(np.flatnonzero(weights)).tolist()
    return {n: float(weights[n]) for n in order if column is None or column in scans[n].files}


def _warp(finished: Finished, scan: int, knot: int) -> Warp:
    age, growth = finished.knots[knot], finished.growth
    placement = finished.placement(scan, age)
    return Warp(placement.affine, placement.deformation(growth, age), finished.grid, growth.size(age))


def _brain(template: Template) -> Tensor:
    return Image.of(template.mask >= template.mask.max() / 2, template.grid, device.current()).data > 0
