"""The files of one new scan: its transforms, labels, scores and page."""

from collections.abc import Collection
from pathlib import Path

from atlas.analysis.groups.space import warped_channel
from atlas.analysis.model import Model
from atlas.analysis.scan.procedure import Assessment
from atlas.commands.measurement import Measurement
from atlas.commands.ownership import Outputs
from atlas.geometry.image import Image, resample
from atlas.groupwise.template import most_likely
from atlas.io.files import atomic
from atlas.io.images.volumes import write_image
from atlas.io.text.table import write_table
from atlas.io.transforms import fsl
from atlas.io.transforms.results import FIELDS
from atlas.release.layout import label_files
from atlas.release.outputs import json_bytes
from atlas.release.tables import MEAN_COLUMNS, MEANS, VOLUME_COLUMNS, VOLUMES, mean_rows, volume_rows
from atlas.release.writer import shortened, write_label_set, write_labels, write_transform
from atlas.report.new_scans import FILE, NewScan, render_scan
from atlas.report.views import view_scan


def scan_outputs(model: Model, folder: Path, inputs: Collection[object] = ()) -> Outputs:
    """The files that may be written for one scan."""
    names = ["result.json", FILE, VOLUMES, *[MEANS] * bool(model.quantitative), "mask.nii.gz", *FIELDS]
    names += ["logjacobian.nii.gz", "logjacobian_z.nii.gz", "known.nii.gz"]
    names += [f"warped-{name}.nii.gz" for name in model.quantitative]
    for name, labels in model.labels.items():
        names += [f"desc-carried_{name}.nii.gz", *label_files(name, labels)]
    return Outputs("register", folder, names, inputs)


def write_scan(measured: Measurement, folder: Path, format: str) -> NewScan:
    """Write everything about a scan into `folder`, and return what a table of scans shows of it."""
    found, model, request = measured.found, measured.release.model, measured.request
    (folder / "result.json").unlink(missing_ok=True)  # written last, so that it vouches for the rest
    write_transform(folder / "to-atlas.nii.gz", found.fit.forward, model.grid)
    write_transform(folder / "from-atlas.nii.gz", found.inverse, found.labelling.blend.grid)
    fsl.update_warps(f"{folder}/", next(iter(measured.files.images.values())), format)
    for name, values in (
        ("logjacobian", found.fit.log_jacobian.cpu().numpy()),
        ("logjacobian_z", measured.z_map),
    ):
        if values is not None:
            image = resample(Image.of(values, found.fit.grid), model.grid)  # an imported grid may be flipped
            write_image(folder / f"{name}.nii.gz", shortened(image.numpy()), model.grid)
    known = resample(Image(found.fit.known, found.fit.grid), model.grid)
    write_image(folder / "known.nii.gz", known.numpy() >= 0.5, model.grid)
    for name in measured.means:
        warped = warped_channel(measured.scan, name, model.grid, found.fit.forward)
        write_image(folder / f"warped-{name}.nii.gz", warped.cpu().numpy(), model.grid)
    _write_labels(found, folder)
    write_table(folder / VOLUMES, VOLUME_COLUMNS, volume_rows(measured.volumes))
    if measured.means:
        write_table(folder / MEANS, MEAN_COLUMNS, mean_rows(measured.means))
    pictures, gravity = (
        view_scan(found, measured.z_map, measured.verdict, measured.scan),
        measured.verdict.gravity,
    )
    outcome = NewScan(
        request.name,
        measured.age,
        measured.summary,
        measured.volumes,
        pictures.portrait,
        gravity,
        measured.means,
    )
    with atomic(folder / FILE) as temporary:
        temporary.write_bytes(render_scan(model, outcome, pictures, request.setting))
    with atomic(folder / "result.json") as temporary:
        temporary.write_bytes(json_bytes(measured.summary))
    return outcome


def _write_labels(found: Assessment, folder: Path) -> None:
    """The mask, and every label set as it was refined and as it was carried."""
    labelling = found.labelling
    model, grid = labelling.blend.atlas.model, labelling.blend.grid
    write_image(folder / "mask.nii.gz", labelling.brain >= 0.5, grid)
    for name, carried in labelling.carried.items():
        write_label_set(folder, name, model.labels[name], found.labels[name], grid)
        write_labels(folder / f"desc-carried_{name}.nii.gz", most_likely(carried, grid.shape), grid)
