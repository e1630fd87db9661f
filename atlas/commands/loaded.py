"""`atlas.load`: an atlas as an object, with nibabel images and pandas tables in and out."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from atlas.analysis.norms.covariates import Setting, Where
from atlas.commands.frames import data_frame
from atlas.commands.measurement import Files, Request, measure
from atlas.commands.result import Result
from atlas.commands.sampled import Sampled
from atlas.errors import InputError
from atlas.execution import device as devices
from atlas.execution.gpus import device_of_caller
from atlas.execution.progress import Progress
from atlas.io.images.headers import Source, open_image
from atlas.io.images.spaces import scan_doubts
from atlas.io.images.volumes import nifti_image
from atlas.io.text.ages import parse_age
from atlas.io.text.strings import find_name, suggestion
from atlas.pipeline.release_preview import glance_at
from atlas.release.probabilities import EMPTY
from atlas.release.reader import Release, age_within
from atlas.release.tables import MEAN_NORM_COLUMNS, NORM_COLUMNS, norm_rows
from atlas.release.writer import narrowest

if TYPE_CHECKING:
    from pandas import DataFrame

Age = float | str | None


def load(path: Path | str) -> "Atlas":
    """Open an atlas. Its images are read only when they are asked for.

    - `path`: A release's folder, or the output folder of `build`, `import_atlas` or `label`.
    """
    release = Release.open(path)
    release.require_unedited()
    return Atlas(release)


class Atlas:
    """An atlas, as `load` returns it. A notebook shows its summary and a picture.

    An `age` is a number in the atlas's unit or text such as "32+4", anywhere within its range. It may be left
    out if there is only one template. `where` gives values of the covariates, as in `{"sex": "F"}`.
    """

    def __init__(self, release: Release) -> None:
        self._release, self._model = release, release.model

    @property
    def ages(self) -> tuple[float, ...]:
        """The ages of the templates. An atlas without ages has none."""
        return self._model.ages if self._model.age_unit else ()

    def template(
        self, age: Age = None, channel: str | None = None, *, where: Where | None = None
    ) -> nib.Nifti1Image:
        """The template of a channel: by default, of the one that scans are registered by."""
        sampled, name = self._at(age, where), self._model.channel(channel)
        if name not in self._model.channels_at(sampled.age):
            raise InputError(f"The atlas has no {name} template at the age {sampled.age:g}.")
        return self._image(sampled.image(name))

    def mask(self, age: Age = None, *, where: Where | None = None) -> nib.Nifti1Image:
        """The brain mask."""
        return self._image(self._at(age, where).mask())

    def labels(self, age: Age = None, name: str = "dseg", *, where: Where | None = None) -> nib.Nifti1Image:
        """The label map of the set `name`."""
        self._release.require_unedited()
        sampled = self._at(age, where)
        return self._image(narrowest(sampled.label_map(self._model.label_set(name, sampled.age))))

    def probability(
        self, age: Age, label: int | str, name: str = "dseg", *, where: Where | None = None
    ) -> nib.Nifti1Image:
        """The probability of one label of the set `name`, given by its number or its name."""
        self._release.require_unedited()
        sampled = self._at(age, where)
        name = self._model.label_set(name, sampled.age)
        indices = {key: own.index for own in self._model.labels[name] for key in (own.name, str(own.index))}
        if (found := find_name(str(label), indices)) is None:
            raise InputError(f"`{name}` has no label `{label}`. {suggestion(str(label), indices)}")
        return self._image(sampled.probabilities(name).get(indices[found], EMPTY).dense(self._model.shape))

    def norms(
        self,
        ages: Iterable[float | str] | None = None,
        *,
        channel: str | None = None,
        where: Where | None = None,
    ) -> "DataFrame":
        """The normal volumes in mL, with a row for each age and structure: by default, at each template.

        Its columns are `age`, `label_set`, `index`, `name`, `mean_ml`, `sd_ml`, and the centiles `p3_ml`,
        `p10_ml`, `p50_ml`, `p90_ml` and `p97_ml`. A value that the atlas lacks is NaN. With a quantitative
        `channel` it gives that channel's normal means, in columns without `_ml`.
        """
        name = channel and self._quantitative(channel)
        samples = [self._at(age, where) for age in ((self.ages or [None]) if ages is None else ages)]
        rows = [
            (own.age if self.ages else None, *row)
            for own in samples
            for row in norm_rows(self._model, own.age, own.setting, name)
        ]
        return data_frame(("age", *(MEAN_NORM_COLUMNS if name else NORM_COLUMNS)), rows)

    @devices.falls_back_to_cpu
    def register(
        self,
        image: Source,
        *,
        age: Age = None,
        mask: Source | None = None,
        ignore: Source | None = None,
        where: Where | None = None,
        refine: bool = True,
        pose: str = "search",
        channel: str | None = None,
        maps: Mapping[str, Source] | None = None,
        settings: Mapping[str, Any] | None = None,
        device: str = "auto",
        progress: Progress | None = None,
    ) -> Result:
        """Register, label and measure one scan. The arguments are those of `atlas.register`.

        Nothing is written. Without `progress`, the result's warnings go to Python's.
        """
        self._release.require_unedited()
        model, told = self._model, progress or Progress()
        request, name = Request.of(model, where, refine, pose, settings), model.channel(channel)
        number = None if age is None else parse_age(age, self._unit())
        further = {self._quantitative(key): own for key, own in (maps or {}).items()}
        if name in further:
            raise InputError(f"{name} is given twice: as the scan, and as one of its maps.")
        files = Files({name: image, **further}, mask, ignore)
        for doubt in scan_doubts(files.images, {"mask": mask, "ignore": ignore}):
            told.note(f"warning: {doubt}")
        request = replace(request, name=Path(open_image(image).name).name, age=number)
        with devices.using(device_of_caller(device, told)):
            measured = measure(self._release.root, files, request)
        for warning in () if progress else measured.summary["warnings"]:
            told.note(f"warning: {request.name}: {warning}")
        return Result(measured)

    def __repr__(self) -> str:
        return f"<Atlas {self._model.name!r}: {self._model.span if self.ages else 'one template'}>"

    def _repr_html_(self) -> str:
        last = len(self._model.knots) - 1
        return glance_at(self._release, sorted({0, last // 2, last}))

    def _at(self, age: Age, where: Where | None) -> Sampled:
        model, setting = self._model, Setting.of(self._model.covariates, where)
        if setting.beyond:
            raise InputError(*setting.beyond)
        if age is None and model.ages[1:]:
            raise InputError(f"Give an age: the atlas covers {model.span}.")
        number = model.ages[0] if age is None else age_within(model.ages, self._unit(), age, "The age")
        return Sampled(self._release, number, setting)

    def _quantitative(self, typed: str) -> str:
        if (name := self._model.channel(typed)) not in self._model.quantitative:
            raise InputError(f"{name} is not a quantitative channel of the atlas, so it has no means.")
        return name

    def _unit(self) -> str:
        if self._model.age_unit is None:
            raise InputError("This atlas is one template without ages. Leave out --age.")
        return self._model.age_unit

    def _image(self, values: np.ndarray) -> nib.Nifti1Image:
        return nifti_image(values, self._model.grid)
