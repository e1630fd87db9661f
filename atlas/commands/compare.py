"""`atlas compare`: where groups of people differ, by structure and by voxel."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from atlas.analysis import source
from atlas.analysis.groups import inference
from atlas.analysis.groups.findings import Maps, Structures
from atlas.analysis.groups.space import Space
from atlas.commands.compare_sample import AGE, Question, Sample, person
from atlas.commands.compare_study import Study
from atlas.commands.frames import Table, as_path
from atlas.commands.ownership import Outputs
from atlas.errors import InputError
from atlas.execution.progress import Progress
from atlas.geometry.image import Image, resample
from atlas.groupwise.growth import nearest_knot
from atlas.io.files import atomic
from atlas.io.images.volumes import write_image
from atlas.io.text.ages import parse_number
from atlas.io.text.strings import listing
from atlas.io.text.table import write_table
from atlas.release.outputs import json_bytes, output_folder
from atlas.release.reader import age_within
from atlas.report.comparison import methods, render_comparison
from atlas.version import __version__

FORMAT_VERSION = 1
_IMAGES = ("effect", "t", "p_fwe", "mask", "template")
_FILES = (
    *(f"{name}.nii.gz" for name in _IMAGES),
    "structures.tsv",
    "scans.tsv",
    "report.html",
    "result.json",
)
_FEWEST_PERMUTATIONS = 100
_MUCH_UNKNOWN = 0.02  # of the brain


def compare(
    folder: Path | str,
    out: Path | str,
    *,
    by: str,
    adjust: Sequence[str] = (),
    reference: str | None = None,
    categorical: Sequence[str] = (),
    age_terms: int | None = None,
    remove_size: bool | None = None,
    channel: str | None = None,
    labels: str | None = None,
    age: float | str | None = None,
    fwhm: float | None = None,
    permutations: int = 5000,
    seed: int = 0,
    exclude: Sequence[str] = (),
    table: "Table | None" = None,
    atlas: Path | str | None = None,
    progress: Progress | None = None,
) -> Path:
    """Test where groups differ, or what changes with a number, in each structure and each voxel.

    - `folder`: The output folder of `build` with its `work/` folder, or of `register` for a table.
    - `out`: The folder to write into.
    - `by`: The column to test: a category, or a number. Scans without a value are left out.
    - `adjust`: Further columns to adjust for. Age is always adjusted for, unless `age_terms` is 0.
    - `reference`: The level of `by` that each other level is compared with. By default, one with a name such
      as "control", or else the first in order.
    - `categorical`: Columns whose numbers are codes of categories.
    - `age_terms`: The degrees of freedom of the curve in age. 1 is a line. By default, one for every six
      people, up to 4.
    - `remove_size`: Whether to divide local volumes by the whole brain's. By default they are, except in an
      atlas of a region. The table's first row gives the difference in overall size either way.
    - `channel`: A quantitative channel, such as "FA", to test in place of volume.
    - `labels`: The label set of the structures. By default, the atlas's first.
    - `age`: The age of the template on which voxels are tested. By default, the nearest to the median.
    - `fwhm`: The smoothing of the maps, in mm. By default it follows the brain's size, and is 8 for adults.
    - `permutations`: The number of permutations for the family-wise correction.
    - `seed`: The seed of the permutations.
    - `exclude`: IDs of scans to leave out. Poor fits always are.
    - `table`: A table or DataFrame of further columns, with an `id` or a `subject` in each row.
    - `atlas`: For registered scans: their release, if it has moved.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the folder `out`. It holds `structures.tsv`, the maps `effect.nii.gz`, `t.nii.gz` and
    `p_fwe.nii.gz`, and `report.html`. The work is done on the CPU, and needs the extra `compare`.
    """
    inference.require_nilearn()
    _check_numbers(age_terms, fwhm, permutations, seed)
    with as_path(table) as path:
        study, progress = (
            Study.open(Path(folder), atlas, Path(path) if path else None),
            progress or Progress(),
        )
    model, channel = study.release.model, _channel(study, channel)
    remove_size = _removes_size(study, channel, remove_size)
    adjust, categorical, exclude = ([v] if isinstance(v, str) else v for v in (adjust, categorical, exclude))
    reference = None if reference is None else str(reference)
    asked = Question(by, adjust, reference, categorical, age_terms, exclude, channel)
    sample = Sample.of(study, asked)
    space = Space.of(study.release, _age(study, sample, age), fwhm)
    label_set = model.label_set(labels, space.blend.age) if labels else next(iter(model.labels), None)
    outputs = Outputs("compare", output_folder(out, study.release.root, make=False), _FILES, [table])
    outputs.check()
    for id, reason in sample.left_out.items():
        progress.note(f"note: scan {id} is left out: {reason}.")

    names = [
        each for each in model.structures if each[0] in (label_set, "mask" * (model.anatomy != "region"))
    ]
    measures = study.measures(sample.scans, [each[:2] for each in names], channel)
    progress.phase("Reading the maps", 0.5)
    progress.expect([])
    values, known, sizes = _read_maps(study, sample, space, channel)
    if not channel:
        measures[measures <= 0] = np.nan  # a structure that a scan lacks altogether has no logarithm
    if remove_size:
        sizes = _overall_sizes(measures[:, 0], sizes / 1000)[:, None]
        measures[:, 1:] /= sizes
        values -= np.log(sizes)
    structures = Structures.of(sample.design, [each[1:] for each in names], measures)
    cautions = [*sample.cautions(study), *_unknown_voxels(sample, values)]
    if _is_affine(study) and not channel:
        cautions.append("The atlas was built without deformations, so the maps show only overall size.")
    if remove_size and (structures.estimates.p[:, 0] < inference.ALPHA).any():
        cautions.append(
            f"Overall size depends on `{sample.design.tested.name}`, and was removed. So a structure that "
            "keeps its volume seems to change the other way. --keep-size tests absolute volumes."
        )
    for caution in cautions:
        progress.note(f"warning: {caution}")
    progress.phase("Permuting", 0.5)
    progress.expect([])
    maps = Maps.of(sample.design, space, values, known, permutations, seed, is_log=not channel)

    result = _summary(study, sample, asked, space, structures, maps)
    result |= {"size_removed": remove_size, "label_set": label_set}
    result |= {"permutations": permutations, "seed": seed, "warnings": cautions}
    result["methods"] = methods(model, result)
    output_folder(out)
    with outputs.writing():
        _write(outputs.folder, study, sample, space, structures, maps, result)
    return outputs.folder


def _check_numbers(age_terms: int | None, fwhm: float | None, permutations: int, seed: int) -> None:
    if age_terms is not None and age_terms < 0:
        raise InputError("--age-terms must be 0 or more.")
    if fwhm is not None and not 0 <= fwhm < np.inf:
        raise InputError("--fwhm must be 0 mm or more.")
    if permutations < _FEWEST_PERMUTATIONS:
        raise InputError(f"--permutations must be at least {_FEWEST_PERMUTATIONS}.")
    if not 0 <= seed < 2**32:
        raise InputError(f"--seed must lie between 0 and {2**32 - 1}.")


def _channel(study: Study, typed: str | None) -> str | None:
    if typed is None:
        return None
    name = study.release.model.channel(typed)
    if name not in study.release.model.quantitative:
        raise InputError(
            f"`{name}` is not a quantitative channel of this atlas, so its scans do not share a unit. "
            f"If they do, build it with template.normalisation.{name}=none."
        )
    return name


def _removes_size(study: Study, channel: str | None, asked: bool | None) -> bool:
    """People differ so much in overall size that it hides most local differences."""
    is_region = study.release.model.anatomy == "region"
    if asked and channel:
        raise InputError("--remove-size applies to volumes, and not to a --channel.")
    if asked and is_region:
        raise InputError("An atlas of a region has no overall size. --adjust for a column that gives it.")
    return not (channel or is_region or _is_affine(study)) if asked is None else asked


def _is_affine(study: Study) -> bool:
    return study.finished is not None and not study.finished.is_deformable


def _age(study: Study, sample: Sample, typed: float | str | None) -> float:
    model = study.release.model
    if typed is None:
        ages = [age for scan in sample.scans if (age := parse_number(scan[AGE])) is not None]
        return nearest_knot(model.ages, float(np.median(ages or model.ages)))
    if not model.age_unit:
        raise InputError("This atlas is one template without ages. Leave out --age.")
    return age_within(model.ages, model.age_unit, typed, "--age")


def _read_maps(
    study: Study, sample: Sample, space: Space, channel: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values (scans, points), the voxels that all scans show, and the brain volumes that the maps imply.

    Only one scan is in memory at a time.
    """
    shape = len(sample.scans), int(space.points.sum())
    if not shape[1]:
        raise InputError(f"--fwhm {space.fwhm:g} is too wide for this atlas. It is in mm.")
    if (needed := 10 * shape[0] * shape[1]) > psutil.virtual_memory().available:
        raise InputError(f"These maps need {needed / 1e9:.1f} GB of memory. Choose a larger --fwhm.")
    values, read = np.empty(shape, np.float32), study.map_reader(space, channel)
    known, sizes = space.brain > 0, np.full(len(values), np.nan)
    for n, volume in enumerate(map(read, sample.scans)):
        values[n], sizes[n] = space.sampled(volume), np.nan if channel else space.brain_volume(volume)
        known &= volume.isfinite()
    return values, known.numpy(), sizes


def _overall_sizes(measured: np.ndarray, implied: np.ndarray) -> np.ndarray:
    """The `measured` brain volumes. A partial one is that of its map, on the scale of the whole ones."""
    is_whole = np.isfinite(measured)
    scale = np.median((measured / implied)[is_whole]) if is_whole.any() else 1.0
    return np.where(is_whole, measured, implied * scale)


def _unknown_voxels(sample: Sample, values: np.ndarray) -> list[str]:
    unknown = np.isnan(values)
    share, own = unknown.any(0).mean(), unknown.mean(1)
    worst = listing(
        f"{sample.scans[n]['id']} ({own[n]:.0%})" for n in np.argsort(-own) if own[n] > own.max() / 4
    )
    if share == 1:
        raise InputError(f"No voxel is known in every scan. --exclude those that lack the most: {worst}.")
    message = (
        f"{share:.0%} of the voxels are not tested, as some scan does not show them. Most is lost by {worst}."
    )
    return [message] if share > _MUCH_UNKNOWN else []


def _summary(
    study: Study, sample: Sample, asked: Question, space: Space, structures: Structures, maps: Maps
) -> dict[str, Any]:
    model, design = study.release.model, sample.design
    return {
        "format_version": FORMAT_VERSION,
        "software_version": __version__,
        "atlas": model.name,
        "by": design.tested.name,
        "reference": next(iter(design.tested.levels), None),
        "levels": list(design.tested.levels[1:]),
        "step": None if design.tested.levels else design.tested.step,
        "people_by_level": design.counts,
        "people": len(set(design.people)),
        "scans": len(sample.scans),
        "left_out": sample.left_out,
        "age_terms": sample.age_terms,
        "adjusted": {c.name: "category" if c.levels else "number" for c in design.adjusted},
        "channel": asked.channel,
        "structure_unit": "%" if structures.in_per_cent else asked.channel,
        "map_unit": asked.channel or "%",
        "atlas_age": space.blend.age if model.age_unit else None,
        "fwhm_mm": space.fwhm,
        "spacing_mm": float(f"{space.stride * space.grid.voxel_size:.4g}"),
        "tested_share": round(float(maps.mask.sum() / space.brain.sum()), 4),
        "significant_voxels": int((maps.p_fwe < inference.ALPHA).sum()),
        "significant_structures": int((structures.estimates.p_fdr < inference.ALPHA).any(0).sum()),
    }


def _write(
    folder: Path,
    study: Study,
    sample: Sample,
    space: Space,
    structures: Structures,
    maps: Maps,
    result: dict[str, Any],
) -> None:
    (folder / "result.json").unlink(missing_ok=True)  # written last, so that it vouches for the rest
    model, rows = study.release.model, structures.rows(result["levels"])
    shown = [n for n in (result["channel"], *model.drivers) if n in model.channels_at(space.blend.age)]
    template = space.blend.image(shown[0] if shown else source.MASK_PROBABILITY).numpy()
    stacks = maps.effect, maps.t, maps.p_fwe, maps.mask[None], template[None]
    for name, stack in zip(_IMAGES, stacks, strict=True):
        # An imported atlas's grid may be flipped.
        volumes = [resample(Image.of(v, space.grid), model.grid, mode="nearest").numpy() for v in stack]
        array = np.stack(volumes, -1) if volumes[1:] else volumes[0]
        write_image(folder / f"{name}.nii.gz", array.astype(stack.dtype), model.grid)
    write_table(folder / "structures.tsv", Structures.COLUMNS, ([*row.values()] for row in rows))
    scans = [
        (scan["id"], person(scan), scan["id"] not in sample.left_out, sample.left_out.get(scan["id"]))
        for scan in study.scans
    ]
    write_table(folder / "scans.tsv", ("id", "person", "compared", "reason"), scans)
    with atomic(folder / "report.html") as temporary:
        temporary.write_bytes(render_comparison(space, template, maps, rows, result))
    with atomic(folder / "result.json") as temporary:
        temporary.write_bytes(json_bytes(result))
