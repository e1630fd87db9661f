"""One registration of two images, from files to files, in this process."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from atlas.commands.ownership import Outputs
from atlas.errors import InputError
from atlas.execution import device as devices
from atlas.execution.gpus import device_of_caller
from atlas.execution.progress import Progress
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.io.files import atomic
from atlas.io.images.headers import Header, Source, open_image
from atlas.io.images.scans import read_scan
from atlas.io.images.shear import orthogonal
from atlas.io.images.spaces import scan_doubts
from atlas.io.images.volumes import read_image, read_labels, write_image
from atlas.io.text.strings import suggestion
from atlas.io.transforms.itk import write_field
from atlas.preprocess.settings import PreprocessSettings
from atlas.preprocess.steps import reconcile_pair
from atlas.recipe.model import TemplateSettings
from atlas.recipe.reading import load_sections
from atlas.registration import quality
from atlas.registration.register import METHODS, POSES, Registration, Start, register
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings
from atlas.registration.similarity.measures import SIMILARITIES
from atlas.release.outputs import json_bytes, output_folder

FORMAT_VERSION = 1

_FORWARD, _INVERSE, _WARPED, _LABELS = "forward.nii.gz", "inverse.nii.gz", "warped.nii.gz", "dseg.nii.gz"


@devices.falls_back_to_cpu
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
    ignore: Source | None = None,
    fixed_ignore: Source | None = None,
    pose: str = "search",
    settings: Mapping[str, Any] | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Register one image to another, first affinely and then deformably. Images are paths or nibabel images.

    - `fixed`: The reference image, which stays as it is.
    - `moving`: The image to deform so that it matches `fixed`. It may lie in any orientation.
    - `out`: The folder to write into.
    - `method`: The deformable method: "svffd" (B-splines), "demons" or "shooting" (geodesic shooting).
    - `similarity`: How the images are compared: "lncc" or "silncc" (local correlation), "nmi" (mutual
      information) or "ssd" (squared difference).
    - `fixed_mask`, `moving_mask`: The brain mask of each image.
    - `labels`: A label map of `moving`, to resample into `fixed`.
    - `ignore`, `fixed_ignore`: A mask of voxels to leave out of `moving`, or of `fixed`, such as a lesion.
    - `pose`: "search" tries every rotation of the brain. "headers" trusts the orientation in the files.
    - `settings`: `preprocess` keys, as in `{"preprocess.outline": "off"}`.
    - `device`: "cpu", "cuda" (an NVIDIA GPU), or "auto", which uses a GPU if a suitable one is found.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the content of `result.json`, as a dictionary. `out` also holds `warped.nii.gz`, the transforms
    `forward.nii.gz` and `inverse.nii.gz`, and with `labels` the resampled `dseg.nii.gz`.
    """
    repairing = load_sections({"preprocess": {}}, settings).preprocess
    matching, progress = Settings(method, similarity), progress or Progress()
    optional = {"fixed_mask": fixed_mask, "moving_mask": moving_mask, "labels": labels}
    optional |= {"ignore": ignore, "fixed_ignore": fixed_ignore}
    given = {role: source for role, source in optional.items() if source is not None}
    headers = _opened({"fixed": fixed, "moving": moving} | given, matching, pose)
    names = ["result.json", _FORWARD, _INVERSE, _WARPED, *[_LABELS] * (labels is not None)]
    outputs = Outputs("pair", Path(out).absolute(), names, [fixed, moving, *given.values()])
    outputs.check()
    for doubt in (
        *scan_doubts({"fixed": fixed}, {"mask": fixed_mask, "ignore": fixed_ignore}),
        *scan_doubts({"moving": moving}, {"mask": moving_mask, "ignore": ignore, "labels": labels}),
    ):
        progress.note(f"warning: {doubt}")
    with devices.using(device_of_caller(device, progress)), ExitStack() as stack:
        ours = _read("fixed", fixed, fixed_mask, fixed_ignore, repairing)
        theirs = _read("moving", moving, moving_mask, ignore, repairing)
        both = reconcile_pair(ours, theirs, repairing, search=pose == "search")
        named = list(zip((headers["fixed"].name, headers["moving"].name), both, strict=True))
        notes = [f"{name}: {note}" for name, each in named for note in each.scan.notes]
        doubts = [f"{name}: {text}" for name, each in named for text in each.disagreement.doubts()]
        for note in (*notes, *doubts):
            progress.note(f"warning: {note}")
        matrix = both[1].affine if both[0].scan is ours else np.linalg.inv(both[0].affine)
        ours, theirs = (each.scan for each in both)
        label_map = None if labels is None else Image.of(*read_labels(labels), devices.current())
        folder = output_folder(out)
        stack.enter_context(outputs.writing())
        found = register(
            ours, theirs, matching, Start(matrix, is_final=True), pad_with_fluid=True, dense=True
        )
        (folder / "result.json").unlink(missing_ok=True)  # written last, it marks a whole set of results
        grid = orthogonal(headers["fixed"].grid)
        facts = _describe(found) | _write(folder, found, grid, _values(moving, theirs), label_map, ours.mask)
        result = (
            {"format_version": FORMAT_VERSION, "method": method, "similarity": similarity}
            | facts
            | {
                "notes": notes,
                "repairs": list(dict.fromkeys(ours.repair_keys + theirs.repair_keys)),
                "doubts": doubts,
            }
        )
        with atomic(folder / "result.json") as temporary:
            temporary.write_bytes(json_bytes(result))
    return result


def _opened(sources: Mapping[str, Source], settings: Settings, pose: str) -> dict[str, Header]:
    """The files' headers, or everything that can be seen to be wrong at once."""
    choices = (
        ("method", settings.method, METHODS),
        ("similarity", settings.similarity, SIMILARITIES),
        ("pose", pose, POSES),
    )
    problems = [
        f"There is no {kind} `{name}`. {suggestion(str(name), names)}"
        for kind, name, names in choices
        if name not in names
    ]
    headers = {}
    for role, source in sources.items():
        try:
            headers[role] = open_image(source)
        except InputError as error:
            problems += error.args
    if len({len(header.grid.axes) for header in headers.values()}) > 1:
        kinds = ", ".join(f"{header.name} is {len(header.grid.axes)}D" for header in headers.values())
        problems.append(f"Slices and volumes cannot be mixed: {kinds}.")
    if problems:
        raise InputError(*problems)
    return headers


def _read(
    role: str, image: Source, mask: Source | None, ignore: Source | None, settings: PreprocessSettings
) -> PreparedScan:
    """Both scans get one name for their channel, since they are compared by it.

    A file whose name ends as a quantitative channel's, such as `sub-1_FA.nii`, keeps its values.
    """
    suffix = Path(open_image(image).name).name.partition(".")[0].rpartition("_")[2]
    quantitative = [role] if TemplateSettings().quantitative([suffix]) else []
    scan = read_scan({role: image}, mask, ignore=ignore, quantitative=quantitative, settings=settings)
    return replace(scan, channels={"image": scan.first}).to(devices.current())


def _values(source: Source, scan: PreparedScan) -> Image:
    """An image in its own units and on its own grid: as it was repaired, or else as its file has it."""
    array, grid = read_image(source)
    if not scan.repairs:
        return Image.of(np.nan_to_num(array), grid, devices.current())
    channel, known = scan.first, scan.coverage(Transform().voxels(grid, scan.image.grid, devices.current()))
    inside = resample(scan.mask, grid).data if channel.stripped else 1.0
    return Image((resample(channel.image, grid).data * channel.level + channel.offset * inside) * known, grid)


def _describe(found: Registration) -> dict[str, Any]:
    facts: dict[str, Any] = {"affine": found.affine.tolist(), "immersed": len(found.pair.weights) > 1}
    if found.logarithm_error:
        facts["logarithm_error_mm"] = found.logarithm_error
    return facts | {"local_correlation": found.agreement()}


def _write(
    folder: Path,
    found: Registration,
    grid: Grid,
    original: Image,
    labels: Image | None,
    brain: Image,
) -> dict[str, Any]:
    """Write the images and fields, and measure the fields as they are written."""
    moving_grid = original.grid
    transform, back = found.forward(), found.inverse()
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
