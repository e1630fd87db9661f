"""Members of a cohort, measured as new scans are: registered afresh to a template without their own part.

A few such probes show how strongly to refine labels, and how much more new scans scatter than members do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from atlas.analysis import source
from atlas.analysis.built import BuiltAtlas, measuring_grid
from atlas.analysis.model import Model
from atlas.analysis.norms.z_map import expected_log_jacobian, local_variance
from atlas.analysis.quality.agreement import mean_dice
from atlas.analysis.scan.procedure import Assessment
from atlas.analysis.scan.refinement import CANDIDATES, STRONGEST, candidate_strengths, is_tissues
from atlas.analysis.scan.signs import Signs
from atlas.geometry.image import Image, resample
from atlas.groupwise import final
from atlas.groupwise.state import Member
from atlas.groupwise.template import Patch, Template, most_likely
from atlas.registration.scan import only

MOST_SHARE = 0.6  # of a template: with more, too little is left of it without the scan
_MOST_PROBES, _SCANS_PER_PROBE = 3, 12


@dataclass(frozen=True, eq=False)
class Probe:
    dice: dict[str, list[float]]  # by label set, for each strength of the `candidate_strengths`
    volumes: dict[str, list[np.ndarray]]  # by label set, for each of its `probed_strengths`, by structure
    scatter: tuple[float, float]  # the mean square of its log-Jacobian, as a new scan and as a member
    signs: Signs


def probed_strengths(model: Model, label_set: str) -> list[float]:
    """Those of the `candidate_strengths`, and any other at which a new scan may be refined."""
    count, fixed = len(model.labels[label_set]), model.refinement.get(label_set, 0.0)
    return list(dict.fromkeys([*candidate_strengths(count), fixed, STRONGEST if is_tissues(count) else 0.0]))


def choose_probes(
    ages: np.ndarray, knots: np.ndarray, shares: np.ndarray, preferred: Sequence[np.ndarray]
) -> list[int]:
    """Scans from across the ages, each close to its nearest knot, of which it has the given share.

    Each of the boolean masks in `preferred` narrows the choice, unless it would leave no scan.
    """
    usable = (shares > 0) & (shares < MOST_SHARE)
    for wish in preferred:
        usable &= wish if (usable & wish).any() else True
    count = min(int(np.clip(len(ages) // _SCANS_PER_PROBE, 1, _MOST_PROBES)), usable.sum())
    groups = np.array_split(np.flatnonzero(usable), count) if count else []
    return [int(group[np.abs(ages - knots)[group].argmin()]) for group in groups]


def run_probe(
    atlas: BuiltAtlas,
    knot: int,
    template: Sequence[Template],
    member: Member,
    weight: float,
    units: dict[str, final.Units],
    terms: np.ndarray,
) -> Probe:
    """The member has `weight` in the template of `knot`, and `terms` are its covariates.

    `atlas` needs no templates. `template` holds just that one, so that it can be read late and freed early.
    """
    model, age, whole = atlas.model, atlas.model.ages[knot], member.scan
    expected = atlas.effects.velocity(member.placement.age, terms) if terms.size else None
    term = final.Term(weight, whole, final.shape_of(member.placement, atlas.growth, expected), units)
    others, own_log_jacobian = _without(atlas.beside(whole), knot, template, term)
    start = member.placement.affine @ np.linalg.inv(atlas.growth.size(age))
    scan = only(whole, [name for name in model.drivers if name in model.channels])
    found = Assessment.of(others, scan, age, measuring_grid(whole), start)
    signs, fit, labelling = found.signs, found.fit, found.labelling  # the signs need the most memory
    del found
    truths = {
        name: resample(labels, labelling.blend.grid, mode="nearest").numpy()
        for name, labels in whole.labels.items()
        if name in labelling.carried
    }
    dice, shape = {}, labelling.blend.grid.shape
    volumes = {"mask": [labelling.volumes(labelling.carried)]}
    for name in labelling.carried:
        tried = [labelling.refined({name: strength}) for strength in probed_strengths(model, name)]
        volumes[name] = [labelling.volumes(labels) for labels in tried]
        if name in truths:
            maps = (most_likely(labels[name], shape) for labels in tried[:CANDIDATES])
            dice[name] = [mean_dice(each, truths[name]) or 0.0 for each in maps]

    mean = fit.on_grid(source.LOG_JACOBIAN_MEAN)
    weights = fit.seen / local_variance(fit.on_grid(source.LOG_JACOBIAN_DEVIATION), fit.brain)
    as_member = resample(Image.of(own_log_jacobian, model.grid, mean.device), fit.grid).data
    jacobians = fit.log_jacobian - expected_log_jacobian(fit, terms), as_member
    anew, within = (float(((each - mean).square() * weights).sum() / fit.seen.sum()) for each in jacobians)
    return Probe(dice, volumes, (anew, within), signs)


def _without(
    atlas: BuiltAtlas, knot: int, template: Sequence[Template], term: final.Term
) -> tuple[BuiltAtlas, np.ndarray]:
    """The atlas at one knot without a scan's part in it, and that scan's own log-Jacobian."""
    model = atlas.model
    values = {name: [label.index for label in labels] for name, labels in model.labels.items()}
    contents = final.Contents(model.grid, model.channels, values, sharpen=False)
    sums = final.sum_terms(model.ages[knot], [term], atlas.growth, contents)
    weight, own = sums.mask[0].cpu().numpy(), replace(final.finish([sums], contents), deviations={})
    del sums
    whole, share = template[0], np.minimum(weight / (weight + 1 - term.weight), 0.8)

    def rest(mean: np.ndarray, part: np.ndarray | float, box: Any = ...) -> np.ndarray:
        return ((mean - share[box] * part) / (1 - share[box])).clip(min(mean.min(), 0), max(mean.max(), 1))

    def rest_of(patch: Patch, part: Patch | None) -> Patch:
        own = part.dense(share.shape)[patch.box] if part else 0.0
        return Patch(patch.start, rest(patch.values, own, patch.box))

    channels = whole.means or whole.channels
    labels = {
        name: {value: rest_of(patch, own.labels[name].get(value)) for value, patch in patches.items()}
        for name, patches in whole.labels.items()
        if name in own.labels
    }
    others = replace(
        whole,
        channels={},
        deviations={},
        means={name: rest(channels[name], values) for name, values in own.channels.items()},
        mask=rest(whole.mask, own.mask),
        log_jacobian_mean=rest(whole.log_jacobian_mean, own.log_jacobian_mean),
        labels=whole.labels | labels,
    )
    return replace(atlas, templates={knot: others}), own.log_jacobian_mean
