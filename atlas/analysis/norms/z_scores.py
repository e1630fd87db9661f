"""A new scan's volumes against the atlas's norms."""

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
NO_AGE = "The age lies outside the atlas."
NO_VALUE = "A covariate lies outside the cohort's range."


@dataclass(frozen=True)
class Volume:
    """The volume of one structure in a scan, in mm³, with its norm."""

    label_set: str
    index: int | None
    name: str
    size: float  # the sum of its probabilities
    counted: float  # in the label map, where thin structures lose voxels to their neighbours
    partial: bool
    norm: Expectation | None
    reason: str | None  # why there is no score

    @property
    def z(self) -> float | None:
        return None if self.reason or not self.norm else round(self.norm.z(self.size), 2) + 0.0

    @property
    def centile(self) -> float | None:
        return None if self.z is None else round(centile(self.z), 2)


def score_volumes(
    model: Model,
    age: float,
    setting: Setting,
    sizes: np.ndarray,
    partial: np.ndarray,
    withheld: Sequence[str | None],
    strengths: Mapping[str, float],
) -> list[Volume]:
    """Score each structure. `sizes` (2, structures) holds summed and counted volumes, or NaN if absent.

    `withheld` has the reason for each score that a doubt forbids. `strengths` chooses the norms.
    """
    barred = NO_VALUE if setting.beyond else None if covers_age(model.ages, age) else NO_AGE
    barred = IMPORTED if model.imported else barred
    norms = expectations(model, age, setting, strengths)
    volumes = []
    for structure, (size, counted), cut, doubt, norm in zip(
        model.structures, sizes.T.tolist(), partial.tolist(), withheld, norms, strict=True
    ):
        reason = PARTIAL if cut else barred or doubt or (None if norm and norm.can_score else TOO_FEW)
        if not np.isnan(size):
            volumes.append(Volume(*structure, size, counted, cut, None if barred else norm, reason))
    return volumes
