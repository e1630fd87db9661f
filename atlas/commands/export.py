"""Exporting each scan's whole transform to the atlas, for other tools."""

from math import prod
from pathlib import Path
from typing import Literal

import numpy as np

from atlas.commands.ownership import Outputs, files_of
from atlas.errors import InputError
from atlas.execution import device as devices
from atlas.execution.cluster import open_runner
from atlas.execution.progress import Progress
from atlas.execution.tasks import Task
from atlas.geometry import field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.io.cohort.model import Scan
from atlas.io.files import file_stems
from atlas.io.images.scans import read_values
from atlas.io.images.volumes import canonical, read_grid, read_labels, read_mask, write_image
from atlas.io.text.strings import listing
from atlas.io.transforms import fsl
from atlas.io.transforms.results import FIELDS
from atlas.pipeline.work.finished import Finished
from atlas.registration.scan import PreparedScan
from atlas.release.outputs import output_folder
from atlas.release.reader import age_within
from atlas.release.tables import write_by_scan
from atlas.release.writer import write_labels, write_transform

_FEW_VOXELS = 60_000_000  # in all fields; below this, writing takes less time than starting workers
_BYTES_PER_VOXEL = 80


@devices.falls_back_to_cpu
def export(
    folder: Path | str,
    out: Path | str,
    *,
    age: float | str | None = None,
    warped: bool = False,
    jacobians: bool = False,
    format: str = "itk",
    workers: int | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Path:
    """Write the transforms between the atlas and each scan of its cohort, for use in other tools.

    - `folder`: The output folder of `build`, with its `work/` folder. The scans must still be in place.
    - `out`: The folder to write into.
    - `age`: The age of the template to map all scans to, as a number or as text such as "32+4". By default
      each scan is mapped to the template of its own age.
    - `warped`: Also write each scan's images, mask and labels, resampled to the template.
    - `jacobians`: Also write each scan's log Jacobian determinant on the template's grid. It is positive
      where the scan is larger than the template.
    - `format`: "itk" writes displacement fields for ITK and ANTs. "fsl" also writes FSL warps.
    - `workers`: The number of worker processes. By default, as many as cores and memory allow.
    - `device`: "cpu", "cuda" (an NVIDIA GPU), or "auto", which uses a GPU if a suitable one is found.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the folder `out`. For each scan it holds `ID_to-atlas.nii.gz`, which resamples the scan into the
    atlas, and `ID_from-atlas.nii.gz`, which does the reverse. `scans.tsv` lists the scans.
    """
    fsl.check_format(format)
    finished, progress = Finished.open(folder), progress or Progress()
    scans, ages = _scans(finished), _target_ages(finished, age, progress)
    views = _views(finished, every_file=warped)
    target = output_folder(out, finished.folder / "release")
    stems = file_stems(scan.id for scan in scans)
    sizes = [prod(view.shape) + prod(finished.grid.shape) for view in views]
    names = [f"{stems[scan.id]}_{name}" for scan in scans for name in _names(scan, warped, jacobians)]
    with (
        Outputs("export", target, ["scans.tsv", *names], files_of(scans)).writing(),
        open_runner(
            None,
            workers=1 if workers is None and sum(sizes) < _FEW_VOXELS else workers,
            device=device,
            worker_memory=(1 << 29) + _BYTES_PER_VOXEL * max(sizes),
            progress=progress,
        ) as runner,
    ):
        progress.phase("Export", 1.0)
        scales = runner.run(
            Task(
                _export_scan,
                finished,
                n,
                ages[n],
                views[n],
                target / stems[scan.id],
                warped,
                jacobians,
                format,
                stage="Writing",
                gpu=True,
                label=f"scan {scan.id}",
            )
            for n, scan in enumerate(scans)
        )
        rows = [
            (scan, [(stems[scan.id], scan.age, atlas_age if finished.has_ages else None, f"{scale:.6f}")])
            for scan, atlas_age, scale in zip(scans, ages, scales, strict=True)
        ]
        write_by_scan(target / "scans.tsv", ("prefix", "age", "atlas_age", "affine_log_jacobian"), rows)
    return target


def _scans(finished: Finished) -> list[Scan]:
    return [*finished.cohort.scans, *finished.left_out]


def _target_ages(finished: Finished, age: float | str | None, progress: Progress) -> list[float]:
    knots, own = finished.knots, np.array([scan.age or 0.0 for scan in _scans(finished)])
    if age is not None:
        if not finished.has_ages:
            raise InputError("This atlas is one template without ages. Leave out --age.")
        return [age_within(knots, finished.recipe.age_unit, age, "--age")] * len(own)
    ages = np.clip(own, knots[0], knots[-1])
    if beyond := [scan.id for scan, moved in zip(_scans(finished), ages != own, strict=True) if moved]:
        progress.note(
            f"note: scans beyond the atlas's ages go to its first or last template: {listing(beyond)}."
        )
    return ages.tolist()


def _views(finished: Finished, *, every_file: bool) -> list[Grid]:
    """Return the grid of each scan's driving image, as stored. Raise InputError if files are missing."""
    driver, problems = next(iter(finished.drivers)), []
    for scan in _scans(finished):
        paths = scan.files.values() if every_file else [scan.images[driver]]
        problems += [f"Scan {scan.id}: {path} is no longer there." for path in paths if not path.exists()]
    if problems:
        raise InputError(*problems, "If the scans have moved, run `atlas build` again with their new paths.")
    return [read_grid(scan.images[driver]) for scan in _scans(finished)]


def _names(scan: Scan, warped: bool, jacobians: bool) -> list[str]:
    """The files that may be written for a scan, without its prefix."""
    columns = [*scan.images, "mask", *scan.labels] if warped else []
    return [*FIELDS, *["logjacobian.nii.gz"] * jacobians, *(f"warped-{name}.nii.gz" for name in columns)]


def _export_scan(
    finished: Finished,
    number: int,
    age: float,
    view: Grid,
    prefix: Path,
    warped: bool,
    jacobians: bool,
    format: str,
) -> float:
    """Write one scan's files, and return the log Jacobian determinant of its affine part."""
    scan, grid, placement = _scans(finished)[number], finished.grid, finished.placement(number, age)
    driver = next(iter(finished.drivers))
    prepared = finished.prepared(number)
    if not _is_part(prepared.channels[driver].view, canonical(np.zeros(view.shape, bool), view)[1]):
        raise InputError(f"{scan.images[driver]} has changed since the build. Run `atlas build` again.")
    forward = placement.to_atlas(finished.growth, age)
    write_transform(Path(f"{prefix}_to-atlas.nii.gz"), forward, grid)
    write_transform(Path(f"{prefix}_from-atlas.nii.gz"), placement.from_atlas(finished.growth, age), view)
    fsl.update_warps(f"{prefix}_", scan.images[driver], format)
    if warped:
        _write_warped(scan, prepared, forward, grid, prefix)
    scale = float(np.log(abs(np.linalg.det(forward.after @ forward.before))))
    if jacobians:
        deformation = placement.deformation(finished.growth, age)
        lattice = Image(field.jacobian(deformation).clamp(min=1e-6).log(), deformation.grid)
        values = resample(lattice, grid, Transform(before=forward.before)).numpy() + np.float32(scale)
        write_image(f"{prefix}_logjacobian.nii.gz", values, grid)
    return scale


def _is_part(part: Grid, whole: Grid) -> bool:
    """A build may have cropped a file's blank edges."""
    room = np.subtract(whole.shape, part.shape)
    corner = np.clip((whole.inverse @ part.affine)[:3, 3].round(), 0, room).astype(int)
    return bool((room >= 0).all()) and whole.region(corner, part.shape).matches(part)


def _write_warped(scan: Scan, prepared: PreparedScan, forward: Transform, grid: Grid, prefix: Path) -> None:
    """Resample a scan's original files to the template, in their own units and as the build aligned them."""
    here = devices.current()

    def warped(column: str, image: Image, mode: Literal["linear", "nearest"] = "linear") -> np.ndarray:
        aligned = image.grid.moved(prepared.motions.get(column, np.eye(4)))
        return resample(Image(image.data, aligned), grid, forward, mode).numpy()

    for name, path in scan.images.items():
        image = read_values(path, here, prepared.channels[name].keeps_units)
        write_image(f"{prefix}_warped-{name}.nii.gz", warped(name, image), grid)
    if scan.mask:
        mask = warped("mask", Image.of(*read_mask(scan.mask), here))
        write_image(f"{prefix}_warped-mask.nii.gz", mask >= 0.5, grid)
    for name, path in scan.labels.items():
        labels = Image.of(*read_labels(path, scan.background.get(name, ())), here)
        write_labels(Path(f"{prefix}_warped-{name}.nii.gz"), warped(name, labels, "nearest"), grid)
