"""An atlas at one age: its images as arrays, and as the files of `atlas sample`."""

import shutil
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from atlas.analysis import source
from atlas.analysis.blend import Blend
from atlas.analysis.norms.covariates import Setting
from atlas.groupwise.template import Patch, most_likely
from atlas.io.files import atomic
from atlas.io.images.volumes import write_image
from atlas.release import layout
from atlas.release.documents import write_label_names
from atlas.release.probabilities import write_probability
from atlas.release.reader import Release
from atlas.release.writer import write_label_set


@dataclass(frozen=True, eq=False)
class Sampled:
    """It is blank wherever one of its templates is unknown, since the other's share alone would be dim."""

    release: Release
    age: float
    setting: Setting

    def image(self, kind: str) -> np.ndarray:
        """A channel, or the probability of brain."""
        return (
            self._blend.image(kind, "linear" if kind == source.MASK_PROBABILITY else "cubic").numpy()
            * self._known
        )

    def mask(self) -> np.ndarray:
        if self._knot is not None:
            return self.release.image(self._knot, layout.MASK).numpy() > 0
        return self.image(source.MASK_PROBABILITY) >= 0.5

    def probabilities(self, label_set: str) -> dict[int, Patch]:
        patches = self._blend.probabilities(label_set)
        return {index: Patch(p.start, p.values * self._known[p.box]) for index, p in patches.items()}

    def label_map(self, label_set: str) -> np.ndarray:
        if self._knot is not None:
            return self.release.label_map(self._knot, label_set)
        return most_likely(self.probabilities(label_set), self.release.model.shape)

    def save(self, folder: Path) -> None:
        if self._knot is not None:
            self._copy(self._knot, folder)
            return
        model, grid = self.release.model, self.release.model.grid
        for channel in model.channels_at(self.age):
            write_image(folder / f"{channel}.nii.gz", self.image(channel), grid)
        chances = {source.MASK_PROBABILITY: self.image(source.MASK_PROBABILITY)}
        write_image(folder / "mask.nii.gz", chances[source.MASK_PROBABILITY] >= 0.5, grid)
        if model.has_support:
            chances[source.SUPPORT] = self._blend.image(source.SUPPORT).numpy()
        for kind, values in chances.items():
            write_probability(folder / f"{kind}.nii.gz", Patch((0, 0, 0), values), grid)
        for label_set in model.label_sets_at(self.age):
            write_label_set(folder, label_set, model.labels[label_set], self.probabilities(label_set), grid)

    @cached_property
    def _knot(self) -> int | None:
        """The knot whose stored images these are, if any."""
        ages = self.release.model.ages
        return ages.index(self.age) if self.age in ages and not self.setting.terms.any() else None

    @cached_property
    def _blend(self) -> Blend:
        release, terms = self.release, self.setting.terms
        typical = release.effects.to_typical(release.growth, self.age, terms) if terms.any() else None
        return Blend.at(release, self.age, transform=typical)

    @cached_property
    def _known(self) -> np.ndarray:
        return self._blend.known.cpu().numpy()

    def _copy(self, knot: int, folder: Path) -> None:
        model = self.release.model
        images = (*model.knots[knot].channels, source.MASK_PROBABILITY, *[source.SUPPORT] * model.has_support)
        kinds = {name: name for name in images} | {"mask": layout.MASK}
        for label_set in model.knots[knot].label_sets:
            labels = model.labels[label_set]
            kinds[label_set] = layout.label_map(label_set)
            kinds |= {kind: kind for kind in (layout.probability(label_set, label) for label in labels)}
            write_label_names(folder / f"{label_set}.tsv", labels)
        sources = {name: self.release.path(knot, kind) for name, kind in kinds.items()}
        for name, path in sources.items():
            with atomic(folder / f"{name}.nii.gz") as temporary:
                shutil.copyfile(path, temporary)
