"""Read-only access to a release. It needs nothing but the release's own folder."""

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Self

import numpy as np
import torch

from atlas.analysis.model import Label, Model
from atlas.errors import InputError
from atlas.geometry.field import Field, LazyFields
from atlas.geometry.image import Image
from atlas.groupwise.growth import Growth
from atlas.groupwise.options.covariates import Effects
from atlas.groupwise.template import Patch
from atlas.io.files import sha256
from atlas.io.images.volumes import read_image, read_labels
from atlas.io.text.ages import parse_age
from atlas.io.transforms.itk import read_field
from atlas.release import layout
from atlas.release.checksums import read_checksums
from atlas.release.model_file import MODEL_FILE, parse_model
from atlas.release.probabilities import read_probability

_SAME_AGE = 1e-6
# The patches last read, by their files' checksums. The next scan of a table is likely to need them again.
_patches: dict[str, Patch] = {}
_KEPT_BYTES = 64_000_000


@dataclass(frozen=True, eq=False)
class Release:
    """An opened release. Volumes are checked against their checksums and read on demand, onto `device`."""

    root: Path
    model: Model
    device: torch.device

    @classmethod
    def open(cls, path: Path | str, device: torch.device | str = "cpu") -> Self:
        root = layout.find_release(path)
        release = cls(root, parse_model(_existing(root, MODEL_FILE).read_bytes(), root), torch.device(device))
        release.file(MODEL_FILE)
        return release

    @cached_property
    def growth(self) -> Growth:
        stretches = np.array([knot.log_stretch for knot in self.model.knots])
        steps = LazyFields(len(self.model.knots) - 1, cache(self._velocity))
        return Growth(self.model.ages, stretches, np.array(self.model.centre), steps).with_cache()

    @cached_property
    def effects(self) -> Effects:
        stretches = np.array([knot.stretch_effects for knot in self.model.knots])
        reads = [cache(partial(self._effect, knot)) for knot in range(len(stretches))]
        return Effects(self.model.ages, stretches, [LazyFields(stretches.shape[1], read) for read in reads])

    def _velocity(self, index: int) -> Field:
        return self._field(layout.velocity(index))

    def _effect(self, knot: int, term: int) -> Field:
        return self._field(layout.effect(knot, term))

    def _field(self, name: str) -> Field:
        vectors, grid = read_field(self.file(name))
        return Field(torch.from_numpy(vectors).to(self.device), grid)

    @cached_property
    def _checksums(self) -> dict[str, str]:
        return read_checksums(self.root)

    def file(self, name: str) -> Path:
        """Return a file's path. Raise InputError if it is missing or has changed since it was released."""
        path = _existing(self.root, name)
        if sha256(path) != self._checksums.get(name):
            raise InputError(f"{path} has changed since it was released. Check the rest with `atlas verify`.")
        return path

    def path(self, knot: int, kind: str) -> Path:
        return self.file(layout.Layout(self.model).image(knot, kind))

    def image(self, knot: int, kind: str) -> Image:
        return Image.of(read_image(self.path(knot, kind))[0], self.model.grid, self.device)

    def label_map(self, knot: int, label_set: str) -> np.ndarray:
        return read_labels(self.path(knot, layout.label_map(label_set)))[0]

    def is_edited(self, knot: int, label_set: str) -> bool:
        return self._has_changed(layout.Layout(self.model).image(knot, layout.label_map(label_set)))

    def fingerprint(self) -> str:
        """Tells this atlas from another of its name. Its copies share it, with any labels and version."""
        return hashlib.sha256(self.path(0, next(iter(self.model.drivers))).read_bytes()).hexdigest()

    def require_unedited(self, used: Collection[object] = ()) -> None:
        """Raise InputError for each label map or table of names that was edited, unless it is being `used`.

        Labels are carried by their probabilities, so the edit would otherwise be ignored in silence.
        """
        paths = {Path(path).resolve() for path in used if isinstance(path, str | Path)}
        edited = [
            name
            for name in self._checksums
            if layout.is_editable(name)
            and self._has_changed(name)
            and (self.root / name).resolve() not in paths
        ]
        if edited:
            raise InputError(
                *(f"{self.root / name} has changed since it was released." for name in edited), layout.EDITED
            )

    def _has_changed(self, name: str) -> bool:
        return (self.root / name).is_file() and sha256(self.root / name) != self._checksums.get(name)

    def probability(self, knot: int, label_set: str, label: Label) -> Patch | None:
        """The patch is shared with other readers of the same file: never change it."""
        name = layout.Layout(self.model).image(knot, layout.probability(label_set, label))
        path, key = self.file(name), self._checksums[name]
        patch = _patches.pop(key, None) or read_probability(path, self.model.shape)
        if patch:
            _patches[key] = patch
            while sum(each.values.nbytes for each in list(_patches.values())) > _KEPT_BYTES:
                _patches.pop(next(iter(list(_patches)), key), None)
        return patch


def age_within(ages: Sequence[float], unit: str, typed: float | str, option: str) -> float:
    """Parse an age that the user typed. Raise InputError if it lies outside the range of `ages`."""
    age = parse_age(typed, unit)
    nearest = min(ages, key=lambda knot: abs(knot - age))
    if abs(nearest - age) <= _SAME_AGE:
        return nearest
    if not ages[0] <= age <= ages[-1]:
        span = " to ".join(dict.fromkeys(f"{end:g}" for end in (ages[0], ages[-1])))
        raise InputError(f"{option} {typed} lies outside the atlas, which covers {span} {unit}.")
    return age


def _existing(root: Path, name: str) -> Path:
    if not (root / name).is_file():
        raise InputError(f"{root / name} is missing. Check the release with `atlas verify`.")
    return root / name
