"""The one procedure that measures a scan against an atlas. `register` and a build's probes both call it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from atlas.analysis.blend import Blend
from atlas.analysis.model import Usual
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.norms.volumes import covers_age, expectations
from atlas.analysis.norms.z_scores import DOUBTFUL, POOR_FIT, Score, Scoring
from atlas.analysis.scan.fit import AtlasFit
from atlas.analysis.scan.labels import (
    Labelling,
    LabelSets,
    foreign_strengths,
    partial_structures,
    usual_strengths,
)
from atlas.analysis.scan.refinement import is_tissues, with_carried_volumes
from atlas.analysis.scan.regions import MOST_DEPARTURE, departures
from atlas.analysis.scan.signs import PoorRegions, Signs, Target, measure_signs
from atlas.analysis.scan.verdict import Verdict, assess, is_foreign, is_softer
from atlas.analysis.source import Atlas
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.template import most_likely
from atlas.ops import filters
from atlas.registration.scan import PreparedScan

_TOUCHED = 0.03  # of a structure's volume: with more of it in a doubtful region, it has no score


@dataclass(frozen=True, eq=False)
class Assessment:
    """A scan that has been reconciled and registered. The rest is worked out when it is asked for."""

    fit: AtlasFit
    inverse: Transform  # from the scan into the template
    labelling: Labelling
    refine: bool

    @classmethod
    def of(
        cls,
        atlas: Atlas,
        scan: PreparedScan,
        age: float,
        grid: Grid,
        start: np.ndarray | None = None,
        *,
        refine: bool = True,
        trust_headers: bool = False,
    ) -> Self:
        """Register a scan to the template at `age`, from any affine `start`. Labels will lie on `grid`."""
        fit = AtlasFit.of(atlas, scan, age, start, trust_headers=trust_headers)
        inverse = fit.registration.inverse()
        return cls(
            fit, inverse, Labelling(Blend.at(atlas, age, grid, inverse), fit.scan, fit.is_bare), refine
        )

    @cached_property
    def strengths(self) -> dict[str, float]:
        """The strength of refinement, by label set."""
        model = self.fit.blend.atlas.model
        if not self.refine:
            return dict.fromkeys(model.labels, 0.0)
        return foreign_strengths(model) if is_foreign(self.signs, model.usual) else usual_strengths(model)

    @cached_property
    def labels(self) -> LabelSets:
        """The refined probabilities. The `_held` sets keep the volumes that they were carried with."""
        refined, carried = self.labelling.refined(self.strengths), self.labelling.carried
        shape = self.labelling.blend.grid.shape
        return refined | {
            name: with_carried_volumes(refined[name], carried[name], shape) for name in self._held
        }

    @cached_property
    def label_maps(self) -> dict[str, np.ndarray]:
        return {name: most_likely(own, self.labelling.blend.grid.shape) for name, own in self.labels.items()}

    @cached_property
    def partial(self) -> np.ndarray:
        fit = self.fit
        return partial_structures(fit.blend.atlas, fit.blend.age, fit.scan, fit.forward)

    @property
    def signs(self) -> Signs:
        return self._compared[0]

    @property
    def misfits(self) -> PoorRegions:
        return self._compared[1]

    def verdict(self, age: float, setting: Setting) -> Verdict:
        """All doubts about the result, for a scan of this age and these covariates."""
        model = self.fit.blend.atlas.model
        missing = {model.structures[n][2]: moved / MOST_DEPARTURE for n, moved in self._missing.items()}
        signs = replace(
            self.signs, size=self._size(age, setting), outline=self.fit.disagreement, missing=missing
        )
        norm = expectations(model, age, setting)[0]
        sizes = (
            {"size": Usual(centre=0, spread=norm.scale)} if norm and norm.can_score and model.usual else {}
        )
        return assess(signs, model.usual | sizes)

    def doubtful_region(self, verdict: Verdict) -> Image | None:
        """A mask in the template's space around the unexplained regions, or None if they are no doubt."""
        if not any(doubt.check == "unexplained" for doubt in verdict.doubts):
            return None
        region = self.misfits.unexplained
        return Image(filters.dilate(region.data > 0, 1).float(), region.grid)

    def scoring(self, age: float, setting: Setting, verdict: Verdict) -> Scoring:
        """What this scan is scored by: a structure has no score if a doubt touches it."""
        labelling, model = self.labelling, self.fit.blend.atlas.model
        withheld: list[str | None] = [POOR_FIT if verdict.poor_fit else None] * len(model.structures)
        if not verdict.poor_fit and (region := self.doubtful_region(verdict)):
            weight = resample(region, labelling.blend.grid, self.inverse).numpy()
            within, whole = (labelling.volumes(labelling.carried, w) for w in (weight, None))
            withheld = [DOUBTFUL if touched else None for touched in within > _TOUCHED * whole]
        for structure in self._missing:
            withheld[structure] = withheld[structure] or DOUBTFUL
        return Scoring(model, age, setting, self.partial, withheld)

    def volumes(self, scoring: Scoring) -> list[Score]:
        strengths = self.strengths | dict.fromkeys(self._held, 0.0)  # which choose the norms
        return scoring.volumes(
            self.labelling.volumes(self.labels), self.labelling.counts(self.label_maps), strengths
        )

    @cached_property
    def _compared(self) -> tuple[Signs, PoorRegions]:
        fit = self.fit
        target = Target.of(fit.template.channel(0), fit.brain.cpu().numpy(), is_region=fit.scan.is_region)
        return measure_signs(fit.scan, fit.forward, self.inverse, target)

    @cached_property
    def _held(self) -> list[str]:
        """The sets of parcels, if the scan is softer than the cohort's: refining biases their volumes."""
        model = self.fit.blend.atlas.model
        parcels = [name for name in self.labelling.carried if not is_tissues(len(model.labels[name]))]
        return [name for name in parcels if self.strengths.get(name) and is_softer(self.signs, model.usual)]

    @cached_property
    def _missing(self) -> dict[int, float]:
        """The `departures` of the structures that look like fluid, by their place in the model's structures.

        A foreign scan gets none, since its structures' levels differ as much from the template's by nature.
        """
        fit, labelling = self.fit, self.labelling
        if not labelling.carried or is_foreign(self.signs, fit.blend.atlas.model.usual):
            return {}
        template = resample(fit.template.channel(0), labelling.blend.grid, self.inverse).numpy()
        scan, known = labelling.evidence.values.numpy(), labelling.evidence.known.numpy()
        moved = {
            label_set: departures(labels, template, scan, known, labelling.brain)
            for label_set, labels in labelling.carried.items()
        }
        return {
            place: departure
            for place, (label_set, index, _) in enumerate(fit.blend.atlas.model.structures)
            if index and (departure := moved.get(label_set, {}).get(index, 0)) > MOST_DEPARTURE
        }

    def _size(self, age: float, setting: Setting) -> float:
        """The log ratio of the scan's volume to the usual one, or 0 where the atlas has no usual one."""
        fit, model = self.fit, self.fit.blend.atlas.model
        if setting.beyond or not covers_age(model.ages, age):
            return 0.0
        norm = expectations(model, age, setting)[0]
        if norm is None or self.partial[0] or model.anatomy != "brain":
            return float(np.linalg.slogdet(fit.registration.affine)[1])
        return float(np.log(fit.brain_volume())) - norm.centre
