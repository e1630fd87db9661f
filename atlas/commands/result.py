"""`atlas.Result`: one new scan against an atlas, as an object."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np

from atlas.commands.apply import carried_image
from atlas.commands.frames import data_frame
from atlas.commands.measurement import Measurement
from atlas.commands.register_output import scan_outputs, write_scan
from atlas.execution.progress import Progress
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.geometry.transform import Transform
from atlas.io.images.headers import Source, open_image
from atlas.io.images.volumes import nifti_image
from atlas.io.transforms import fsl
from atlas.release.outputs import output_folder
from atlas.release.tables import MEAN_COLUMNS, VOLUME_COLUMNS, mean_rows, volume_rows
from atlas.release.writer import narrowest
from atlas.report.glance import labelled_picture, render_glance

if TYPE_CHECKING:
    from pandas import DataFrame


class Result:
    """A scan that `Atlas.register` has measured. A notebook shows its summary and a picture."""

    def __init__(self, measured: Measurement) -> None:
        self._measured, self._model, self._summary = measured, measured.release.model, measured.summary

    @property
    def age(self) -> float | None:
        """The age that was given or estimated. It is None for an atlas without ages."""
        return self._summary["age"]

    @property
    def doubts(self) -> list[str]:
        """A sentence for each reason why the result may be wrong."""
        return list(self._summary["doubts"])

    @property
    def poor_fit(self) -> bool:
        """Whether the doubts are so grave that nothing of the result should be used."""
        return self._summary["poor_fit"]

    @property
    def volumes(self) -> "DataFrame":
        """Each structure's volume and scores, with the columns of `volumes.tsv`. A missing score is NaN."""
        return data_frame(VOLUME_COLUMNS, volume_rows(self._measured.volumes))

    @property
    def means(self) -> "DataFrame":
        """Each structure's mean in the scan's quantitative channels, with the columns of `means.tsv`."""
        return data_frame(MEAN_COLUMNS, mean_rows(self._measured.means))

    def labels(self, name: str = "dseg") -> nib.Nifti1Image:
        """The label map of the set `name`, on the scan's grid."""
        found = self._measured.found
        labels = found.label_maps[self._model.label_set(name, found.fit.blend.age)]
        return nifti_image(narrowest(labels), found.labelling.blend.grid)

    def to_atlas(self, image: Source, *, interpolation: str = "auto") -> nib.Nifti1Image:
        """Move an image from the scan to the template of its age. `interpolation` is as in `apply`."""
        return _moved(
            image, self._measured.found.fit.forward, self._model.grid, interpolation, "the scan's space"
        )

    def to_scan(self, image: Source, *, interpolation: str = "auto") -> nib.Nifti1Image:
        """Move an image from the template of the scan's age to the scan's grid."""
        found = self._measured.found
        return _moved(image, found.inverse, found.labelling.blend.grid, interpolation, "the atlas's space")

    def save(self, folder: Path | str, *, format: str = "itk") -> Path:
        """Write the files of `atlas register` into a folder, and return it. "fsl" adds warps for FSL."""
        fsl.check_format(format)
        measured = self._measured
        out, inputs = output_folder(folder, measured.release.root), measured.files.sources
        with scan_outputs(self._model, out, inputs).writing():
            write_scan(measured, out, format)
        return out

    def __repr__(self) -> str:
        return (
            f"<Result {self._measured.request.name!r}: {', '.join(filter(None, [self._age, self._verdict]))}>"
        )

    def _repr_html_(self) -> str:
        fit, labelling = self._measured.found.fit, self._measured.found.labelling
        name, maps = next(iter(labelling.carried), ""), self._measured.found.label_maps
        brain = Image.of(labelling.brain, labelling.blend.grid)
        labels = Image.of(maps[name], brain.grid) if name else Image(brain.data * 0, brain.grid)
        back = np.linalg.inv(fit.registration.affine)  # to show it upright
        image, labels = (Image(each.data.cpu(), each.grid.moved(back)) for each in (fit.scan.image, labels))
        picture = labelled_picture(image, labels, Image(fit.brain.cpu(), fit.grid))
        summary = {"Atlas": self._model.name, "Age": self._age, "Verdict": self._verdict}
        summary |= {"Warnings": " ".join(self._summary["warnings"])}
        shown = {key: text for key, text in summary.items() if text}
        return render_glance(
            self._measured.request.name, shown, {"": picture}, self._model.labels.get(name, ())
        )

    @property
    def _age(self) -> str:
        about = "about " * self._summary["age_estimated"]
        return "" if self.age is None else f"{about}{self.age:.4g} {self._model.age_unit}"

    @property
    def _verdict(self) -> str:
        return "poor fit" if self.poor_fit else "doubtful" if self.doubts else "no doubts"


def _moved(
    image: Source, transform: Transform, grid: Grid, interpolation: str, origin: str
) -> nib.Nifti1Image:
    shift = transform.displacement
    on_cpu = replace(transform, displacement=shift and replace(shift, vectors=shift.vectors.cpu()))
    header = open_image(image, several=True)
    return nifti_image(carried_image(header, on_cpu, grid, interpolation, origin, Progress()), grid)
