"""A new scan's volumes and means against the atlas's norms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.norms.volumes import Expectation, centile, covers_age, expectations

PARTIAL = "Part of it is cut off or ignored."
POOR_FIT = "The scan fits the atlas badly."
DOUBTFUL = "It reaches into a region that the atlas does not explain."
TOO_FEW = "Too few scans of the cohort show it."
IMPORTED = "The atlas was imported, and has no norms."
SIGNED = "Its mean is not above 0, and norms are of logarithms."
NO_AGE = "The age lies outside the atlas."
NO_VALUE = "A covariate lies outside the cohort's range."


@dataclass(frozen=True)
class Score:
    """The volume of one structure in a scan, in mm³, or its mean in one channel, with its norm."""

    label_set: str
    index: int | None
    name: str
    value: float  # a volume is the sum of its probabilities
    counted: float | None  # in the label map, where thin structures lose voxels to their neighbours
    partial: bool
    norm: Expectation | None
    reason: str | None  # why there is no score

    @property
    def z(self) -> float | None:
        return None if self.reason or not self.norm else round(self.norm.z(self.value), 2) + 0.0

    @property
    def centile(self) -> float | None:
        return None if self.z is None else round(centile(self.z), 2)


@dataclass(frozen=True, eq=False)
class Scoring:
    """What one scan is scored by. Its arrays are by structure, and a structure that is NaN gets no entry."""

    model: Model
    age: float
    setting: Setting
    partial: np.ndarray
    withheld: Sequence[str | None]  # the reason for each score that a doubt forbids

    def volumes(
        self, summed: np.ndarray, counted: np.ndarray, strengths: Mapping[str, float] | None = None
    ) -> list[Score]:
        """`strengths` chooses the norms."""
        return self._scored(summed, expectations(self.model, self.age, self.setting, strengths), counted)

    def means(self, means: Mapping[str, np.ndarray]) -> dict[str, list[Score]]:
        return {
            name: self._scored(own, expectations(self.model, self.age, self.setting, channel=name))
            for name, own in means.items()
        }

    def _scored(
        self, values: np.ndarray, norms: Sequence[Expectation | None], counted: np.ndarray | None = None
    ) -> list[Score]:
        """Only volumes are `counted`."""
        model, scores = self.model, []
        barred = NO_VALUE if self.setting.beyond else None if covers_age(model.ages, self.age) else NO_AGE
        barred = IMPORTED if model.imported else barred
        for n, (structure, norm) in enumerate(zip(model.structures, norms, strict=True)):
            if np.isnan(value := float(values[n])):
                continue
            cut, count = bool(self.partial[n]), None if counted is None else float(counted[n])
            lacking = SIGNED if count is None and value <= 0 else None if norm and norm.can_score else TOO_FEW
            reason = PARTIAL if cut else barred or self.withheld[n] or lacking
            scores.append(Score(*structure, value, count, cut, None if barred else norm, reason))
        return scores
