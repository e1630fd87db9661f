"""One registration of two images, from files to files, in this process."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from atlas.errors import InputError
from atlas.execution import device as devices
from atlas.execution.progress import Progress
from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.io.files import atomic
from atlas.io.headers import Header, Source, open_image
from atlas.io.images import read_image, read_labels, write_image
from atlas.io.itk import write_field
from atlas.io.text import suggestion
from atlas.pipeline.prepare import prepare_scan
from atlas.registration import immersion, methods, quality
from atlas.registration.affine import align
from atlas.registration.pair import Pair
from atlas.registration.settings import Settings
from atlas.registration.similarity import SIMILARITIES
from atlas.release.outputs import json_bytes, output_folder

FORMAT_VERSION = 1

_FORWARD, _INVERSE, _WARPED, _LABELS = "forward.nii.gz", "inverse.nii.gz", "warped.nii.gz", "dseg.nii.gz"


def pair(
    fixed: Source,
    moving: Source,
    out: Path | str,
    *,
    method: str = "svffd",
    similarity: str = "lncc",
    fixed_mask: Source | None = None,
    moving_mask: Source | None = None,
    labels: Source | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Register `moving` to `fixed`, affinely and then deformably, and write the results into `out`.

    `labels` belong to the moving image, and are carried to the fixed one. Returns the content of
    `result.json`.
    """
    settings, progress = Settings(method, similarity), progress or Progress()
    optional = {"fixed_mask": fixed_mask, "moving_mask": moving_mask, "labels": labels}
    given = {role: source for role, source in optional.items() if source is not None}
    headers = _opened({"fixed": fixed, "moving": moving} | given, settings, Path(out))
    for header in headers.values():
        for doubt in header.doubts:
            progress.note(f"warning: {header.name}: {doubt}")
    with devices.using(device):
        ours, brain = _prepared("fixed", fixed, fixed_mask)
        theirs, _ = _prepared("moving", moving, moving_mask)
        label_map = None if labels is None else Image.of(*read_labels(labels), devices.current())
        folder = output_folder(out)
        forward, inverse, facts = _register(ours, theirs, settings)
        (folder / "result.json").unlink(missing_ok=True)  # written last, it marks a whole set of results
        facts |= _write(folder, (forward, inverse), headers["fixed"].grid, moving, label_map, brain)
    result = {"format_version": FORMAT_VERSION, "method": method, "similarity": similarity} | facts
    with atomic(folder / "result.json") as temporary:
        temporary.write_bytes(json_bytes(result))
    return result


def _opened(sources: Mapping[str, Source], settings: Settings, out: Path) -> dict[str, Header]:
    """The files' headers, or everything that can be seen to be wrong at once."""
    choices = (
        ("method", settings.method, methods.METHODS),
        ("similarity", settings.similarity, SIMILARITIES),
    )
    problems = [
        f"There is no {kind} `{name}`. {suggestion(str(name), names)}"
        for kind, name, names in choices
        if name not in names
    ]
    outputs = [_FORWARD, _INVERSE, _WARPED] + [_LABELS] * ("labels" in sources)
    headers = {}
    for role, source in sources.items():
        try:
            headers[role] = header = open_image(source)
        except InputError as error:
            problems += error.args
            continue
        if any(Path(header.name).resolve() == out.resolve() / name for name in outputs):
            problems.append(f"{header.name} would be replaced by a result. Choose another --out.")
    if len({len(header.grid.axes) for header in headers.values()}) > 1:
        kinds = ", ".join(f"{header.name} is {len(header.grid.axes)}D" for header in headers.values())
        problems.append(f"Slices and volumes cannot be mixed: {kinds}.")
    if problems:
        raise InputError(*problems)
    return headers


def _prepared(role: str, image: Source, mask: Source | None) -> tuple[Image, Image]:
    """The normalised image and its brain mask."""
    scan, device = prepare_scan({role: image}, mask), devices.current()
    normalised = scan.channels[role].image
    return Image(normalised.data.to(device), normalised.grid), Image(
        scan.mask.data.to(device), scan.mask.grid
    )


def _register(fixed: Image, moving: Image, settings: Settings) -> tuple[Transform, Transform, dict[str, Any]]:
    """The forward and inverse maps, and what `result.json` says of the fit."""
    matrix = align(fixed, moving)
    images = immersion.paired(fixed, moving, matrix)
    facts: dict[str, Any] = {"affine": matrix.tolist(), "immersed": len(images.weights) > 1}
    if settings.method == "shooting":
        velocity, facts["logarithm_error_mm"] = _shoot(images, settings)
    else:
        velocity = methods.register(images, settings)
    facts["local_correlation"] = quality.agreement(images, velocity)
    velocity = velocity.on(images.grid)  # squaring on the lattice would double the inverse's error
    inverse = Transform(displacement=field.exp(velocity, -1), before=np.linalg.inv(matrix))
    return Transform(matrix, field.exp(velocity)), inverse, facts


def _shoot(images: Pair, settings: Settings) -> tuple[Field, dict[str, float]]:
    """As `methods.register`, and the error of taking the logarithm."""
    from atlas.registration import shooting

    shot = shooting.match(images, methods.for_cold_start(settings, images.grid))
    velocity = shot.logarithm()
    return velocity, quality.logarithm_error(velocity, shot.displacement, images.region(0) > 0)


def _write(
    folder: Path,
    maps: tuple[Transform, Transform],
    grid: Grid,
    moving: Source,
    labels: Image | None,
    brain: Image,
) -> dict[str, Any]:
    """Write the images and fields, and measure the fields as they are written."""
    values, moving_grid = read_image(moving)
    original = Image.of(np.where(np.isnan(values), np.float32(0), values), moving_grid, devices.current())
    transform, back = maps
    with ThreadPoolExecutor(2) as writers:  # compression takes longer than everything else here
        forward = _rounded(transform.dense(grid))
        jobs = [writers.submit(write_field, folder / _FORWARD, forward.vectors.cpu().numpy(), grid)]
        inverse = _rounded(back.dense(moving_grid))
        jobs.append(
            writers.submit(write_field, folder / _INVERSE, inverse.vectors.cpu().numpy(), moving_grid)
        )
        write_image(folder / _WARPED, resample(original, grid, transform).numpy(), grid)
        if labels is not None:
            carried = resample(labels, grid, transform, "nearest").numpy()
            write_image(folder / _LABELS, carried.astype(np.min_scalar_type(carried.max())), grid)
        anatomy = resample(brain, grid).data >= 0.5
        facts = quality.folding(forward, anatomy)
        facts["inverse_error_mm"] = quality.inverse_error(forward, inverse, anatomy)
    for job in jobs:
        job.result()
    return facts


def _rounded(displacement: Field) -> Field:
    """In place, to a power of two below a thousandth of a voxel, which halves the file."""
    step = 2.0 ** np.floor(np.log2(displacement.grid.spacing.min() / 1000))
    return Field(displacement.vectors.div_(step).round_().mul_(step), displacement.grid)
