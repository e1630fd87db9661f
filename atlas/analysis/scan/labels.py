"""A registered scan's labels and volumes. New scans and the cohort's own are measured by this same code."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from atlas.analysis import source
from atlas.analysis.blend import Blend
from atlas.analysis.model import Model
from atlas.analysis.scan.refinement import STRONGEST, Evidence, is_tissues, refine
from atlas.analysis.source import Atlas
from atlas.geometry.transform import Transform
from atlas.groupwise.template import Patch
from atlas.registration.scan import PreparedScan

MOST_UNSEEN = 0.01  # of a structure's volume; with more, the volume is partial
_ENOUGH_VOXELS = 500_000  # as many as the grid of an adult atlas has at 2 mm

LabelSets = dict[str, dict[int, Patch]]


@dataclass(frozen=True, eq=False)
class Labelling:
    """The atlas's labels in one scan. `blend` is the atlas, resampled to a grid in the scan's space."""

    blend: Blend
    scan: PreparedScan
    _refined: dict[tuple[str, float], dict[int, Patch]] = field(default_factory=dict)

    @cached_property
    def brain(self) -> np.ndarray:
        return self.blend.image(source.MASK_PROBABILITY).numpy()

    @cached_property
    def carried(self) -> LabelSets:
        names = self.blend.atlas.model.label_sets_at(self.blend.age)
        return {name: self.blend.probabilities(name) for name in names}

    def refined(self, strengths: Mapping[str, float]) -> LabelSets:
        """Each label set, refined at its strength. A set without one stays as it was carried."""
        for name, patches in self.carried.items():
            if (key := (name, strengths.get(name, 0.0))) not in self._refined:
                self._refined[key] = refine(patches, self.brain, self.evidence, key[1]) if key[1] else patches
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


def usual_strengths(model: Model) -> dict[str, float]:
    """The strength of refinement by label set, for a scan that is like the cohort's."""
    return dict.fromkeys(model.labels, 0.5) if model.format_version == 1 else dict(model.refinement)


def foreign_strengths(model: Model) -> dict[str, float]:
    """The strengths for a foreign scan. Its tissues get the strongest, unless the recipe fixes theirs.

    Averages fit an atlas of averages so well that their tissues need no refining. An individual's do.
    """
    chosen = model.labels if model.format_version == 1 else model.refinement_fit
    tissues = [name for name in chosen if is_tissues(len(model.labels[name]))]
    return usual_strengths(model) | dict.fromkeys(tissues, STRONGEST)


def partial_structures(atlas: Atlas, age: float, scan: PreparedScan, forward: Transform) -> np.ndarray:
    """For each of the model's structures, whether part of it lies where the scan is not known.

    `forward` leads from the template at `age` into the scan.
    """
    model, grid = atlas.model, atlas.model.grid.coarser()
    unseen = 1 - scan.known_on(grid, forward)
    blend = Blend.at(atlas, age, grid)
    if not unseen.any() or not (unseen * blend.image(source.MASK_PROBABILITY).data).any():
        return np.zeros(len(model.structures), bool)
    if unseen.numel() < _ENOUGH_VOXELS:
        blend = Blend.at(atlas, age)
        unseen = 1 - scan.known_on(model.grid, forward)
    whole = Labelling(blend, scan)
    hidden = _sums(model, whole.brain, whole.carried, unseen.cpu().numpy())
    return hidden > MOST_UNSEEN * _sums(model, whole.brain, whole.carried)


def by_structure(model: Model, sets: Mapping[str, Mapping[Any, float]]) -> np.ndarray:
    """Figures by label set and index, in the order of `model.structures`: NaN without the set, else 0."""
    return np.array(
        [sets[name].get(index, 0) if name in sets else np.nan for name, index, _ in model.structures], float
    )


def _sums(model: Model, brain: np.ndarray, labels: LabelSets, weight: np.ndarray | None = None) -> np.ndarray:
    def total(patch: Patch) -> float:
        return float((patch.values if weight is None else patch.values * weight[patch.box]).sum())

    sets = {name: {index: total(patch) for index, patch in own.items()} for name, own in labels.items()}
    return by_structure(model, {"mask": {None: total(Patch((0, 0, 0), brain))}, **sets})
