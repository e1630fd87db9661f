"""A registered scan's labels and volumes. New scans and the cohort's own are measured by this same code."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from atlas.analysis import source
from atlas.analysis.blend import Blend
from atlas.analysis.model import Model
from atlas.analysis.scan.refinement import STRONGEST, Evidence, is_tissues, refine
from atlas.analysis.source import Atlas
from atlas.geometry.image import resample
from atlas.geometry.transform import Transform
from atlas.groupwise.template import Patch
from atlas.ops import filters
from atlas.registration.scan import PreparedScan
from atlas.registration.support import cuts

MOST_UNSEEN = 0.01  # of a structure's volume; with more, the volume is partial
_ENOUGH_VOXELS = 500_000  # as many as the grid of an adult atlas has at 2 mm

LabelSets = dict[str, dict[int, Patch]]


@dataclass(frozen=True, eq=False)
class Labelling:
    """The atlas's labels in one scan. `blend` is the atlas, resampled to a grid in the scan's space."""

    blend: Blend
    scan: PreparedScan
    clipped: bool = False  # whether brain and labels end at the scan's mask
    _refined: dict[tuple[str, float], dict[int, Patch]] = field(default_factory=dict)

    @cached_property
    def brain(self) -> np.ndarray:
        return self._whole[0] * self._inside if self.clipped else self._whole[0]

    @cached_property
    def carried(self) -> LabelSets:
        return {name: self._clip(patches) for name, patches in self._whole[1].items()}

    def refined(self, strengths: Mapping[str, float]) -> LabelSets:
        """Each label set, refined at its strength. A set without one stays as it was carried."""
        brain, sets = self._whole
        for name, patches in sets.items():
            if (key := (name, strengths.get(name, 0.0))) not in self._refined:
                self._refined[key] = self._clip(
                    refine(patches, brain, self.evidence, key[1]) if key[1] else patches
                )
        return {name: self._refined[name, strengths.get(name, 0.0)] for name in self.carried}

    def volumes(self, labels: LabelSets, weight: np.ndarray | None = None) -> np.ndarray:
        """The sum of the probabilities of each of the model's structures, in mm³; NaN for an absent set."""
        return _sums(self.blend.atlas.model, self.brain, labels, weight) * self.blend.grid.voxel_volume

    def counts(self, maps: Mapping[str, np.ndarray]) -> np.ndarray:
        """The volume of each structure in mm³, counted in the brain mask and in each set's label map."""
        sets: dict[str, dict] = {"mask": {None: np.count_nonzero(self.brain >= 0.5)}}
        sets |= {
            name: dict(zip(*np.unique(m[m > 0], return_counts=True), strict=True)) for name, m in maps.items()
        }
        return by_structure(self.blend.atlas.model, sets) * self.blend.grid.voxel_volume

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence.of(self.scan, self.blend.grid)

    @cached_property
    def _whole(self) -> tuple[np.ndarray, LabelSets]:
        """The probabilities of brain and of the labels, before any clipping."""
        blend = self.blend
        sets = {name: blend.probabilities(name) for name in blend.atlas.model.label_sets_at(blend.age)}
        return blend.image(source.MASK_PROBABILITY).numpy(), sets

    def _clip(self, patches: dict[int, Patch]) -> dict[int, Patch]:
        if not self.clipped:
            return patches
        return {index: Patch(p.start, p.values * self._inside[p.box]) for index, p in patches.items()}

    @cached_property
    def _inside(self) -> np.ndarray:
        return resample(self.scan.mask, self.blend.grid).numpy()


def usual_strengths(model: Model) -> dict[str, float]:
    """The strength of refinement by label set, for a scan that is like the cohort's."""
    return (dict.fromkeys(model.labels, 0.5) if model.format_version == 1 else {}) | model.refinement


def foreign_strengths(model: Model) -> dict[str, float]:
    """The strengths for a foreign scan. Its tissues get the strongest, unless the recipe fixes theirs.

    Averages fit an atlas of averages so well that their tissues need no refining. An individual's do.
    """
    chosen = model.labels if model.format_version == 1 else model.refinement_fit
    tissues = [name for name in chosen if is_tissues(len(model.labels[name]))]
    return usual_strengths(model) | dict.fromkeys(tissues, STRONGEST)


def partial_structures(atlas: Atlas, age: float, scan: PreparedScan, forward: Transform) -> np.ndarray:
    """For each of the model's structures, whether part of it lies where scan or template is not known.

    `forward` leads from the template at `age` into the scan.
    """
    model, grid = atlas.model, atlas.model.grid.coarser()
    blend = Blend.at(atlas, age, grid)
    unseen = _unseen(blend, scan, forward)
    if not unseen.any() or not (unseen * blend.image(source.MASK_PROBABILITY).data).any():
        return np.zeros(len(model.structures), bool)
    if unseen.numel() < _ENOUGH_VOXELS:
        blend = Blend.at(atlas, age)
        unseen = _unseen(blend, scan, forward)
    whole = Labelling(blend, scan)
    hidden = _sums(model, whole.brain, whole.carried, unseen.cpu().numpy())
    return hidden > MOST_UNSEEN * _sums(model, whole.brain, whole.carried)


def _unseen(blend: Blend, scan: PreparedScan, forward: Transform) -> Tensor:
    """1 where the scan is unknown, and where a structure may go on into the template's unknown part."""
    unseen = 1 - scan.known_on(blend.grid, forward)
    if not cuts(blend.image(source.MASK_PROBABILITY).data > 0.5, blend.known):
        return unseen
    return unseen.maximum(filters.dilate(~blend.known, 1))


def by_structure(model: Model, sets: Mapping[str, Mapping[Any, float]]) -> np.ndarray:
    """Figures by label set and index, in the order of `model.structures`: NaN without the set, else 0.

    The mask of a region only says what the atlas has seen, so it gets NaN too.
    """
    sets = {name: own for name, own in sets.items() if name != "mask" or model.anatomy != "region"}
    return np.array(
        [sets[name].get(index, 0) if name in sets else np.nan for name, index, _ in model.structures], float
    )


def _sums(model: Model, brain: np.ndarray, labels: LabelSets, weight: np.ndarray | None = None) -> np.ndarray:
    def total(patch: Patch) -> float:
        return float((patch.values if weight is None else patch.values * weight[patch.box]).sum())

    sets = {name: {index: total(patch) for index, patch in own.items()} for name, own in labels.items()}
    return by_structure(model, {"mask": {None: total(Patch((0, 0, 0), brain))}, **sets})
