"""The atlas at any age, as files."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from atlas.analysis import source
from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting, Where
from atlas.commands.ownership import Outputs
from atlas.commands.sampled import Sampled
from atlas.errors import InputError
from atlas.io.files import atomic
from atlas.io.images.frames import write_frames
from atlas.io.text.table import write_table
from atlas.release.documents import write_label_names
from atlas.release.layout import label_files
from atlas.release.outputs import json_bytes, output_folder
from atlas.release.reader import Release, age_within
from atlas.release.tables import norm_tables
from atlas.release.writer import write_transform

FORMAT_VERSION = 1


def sample(
    release: Path | str,
    out: Path | str,
    *,
    age: float | str | None = None,
    to_age: float | str | None = None,
    where: Where | None = None,
    all_ages: bool = False,
) -> Path:
    """Write the atlas at any age within its range: templates, mask, labels and normal volumes.

    - `release`: A release's folder, or the output folder of `build`.
    - `out`: The folder to write into.
    - `age`: The age, as a number in the atlas's unit or as text such as "32+4". Between the ages of two
      templates, the atlas is interpolated. Leave it out if the atlas has only one template.
    - `to_age`: A second age. Also write `growth.nii.gz`, the ITK displacement field that resamples images at
      `age` into the anatomy at `to_age`.
    - `where`: Values of the atlas's covariates, as in `{"sex": "F"}`. The others keep their typical values.
    - `all_ages`: Write each image as one 4D file over the ages of all templates, in place of one `age`.

    Returns the folder `out`. It holds an image for each contrast, `mask.nii.gz`, the label maps with their
    probabilities, the normal volumes in `volumes.tsv`, any normal means in `means.tsv`, and a description
    in `sample.json`.
    """
    opened = Release.open(release)
    opened.require_unedited()
    model = opened.model
    if all_ages and (age is not None or to_age is not None):
        raise InputError("--all-ages writes every age. Leave out --age and --to-age.")
    if all_ages and model.age_unit is None:
        raise InputError("This atlas is one template without ages. Leave out --all-ages.")
    start, end = (None, None) if all_ages else _ages(model, age, to_age)
    setting = Setting.of(model.covariates, where)
    if setting.beyond:
        raise InputError(*setting.beyond)
    folder = output_folder(out, opened.root)
    record = {
        "format_version": FORMAT_VERSION,
        "atlas": model.name,
        "atlas_version": model.version,
        "age": start if model.age_unit else None,
        "to_age": end,
        "age_unit": model.age_unit,
        "where": setting.values,
    }
    with Outputs("sample", folder, _names(model, end)).writing():
        if start is None:
            record |= _write_all_ages(opened, setting, folder)
        else:
            Sampled(opened, start, setting).save(folder)
            if end is not None:
                _write_growth(opened, start, end, setting, folder)
            for name, (columns, rows_at) in norm_tables(model).items():
                write_table(folder / name, columns, rows_at(model, start, setting))
            record |= {"channels": model.channels_at(start), "label_sets": model.label_sets_at(start)}
        with atomic(folder / "sample.json") as temporary:
            temporary.write_bytes(json_bytes(record))
    return folder


def _names(model: Model, to_age: float | None) -> list[str]:
    """The files that may be written."""
    images = [*model.channels, "mask", source.MASK_PROBABILITY, source.SUPPORT]
    images += ["growth"] * (to_age is not None)
    labels = [file for name, own in model.labels.items() for file in label_files(name, own)]
    return ["sample.json", *norm_tables(model), *(f"{name}.nii.gz" for name in images), *labels]


def _write_growth(release: Release, start: float, end: float, setting: Setting, folder: Path) -> None:
    way = (
        release.effects.growth(release.growth, end, start, setting.terms)
        if setting.terms.any()
        else release.growth.transform(end, start)
    )
    write_transform(folder / "growth.nii.gz", way, release.model.grid)


def _write_all_ages(release: Release, setting: Setting, folder: Path) -> dict[str, Any]:
    """Write the 4D files, and return their entries for `sample.json`. An image that an age lacks is zero."""
    model, ages = release.model, list(release.model.ages)
    with TemporaryDirectory(prefix=".tmp-", dir=folder) as scratch:
        places = [Path(scratch, str(knot)) for knot in range(len(ages))]
        for age, place in zip(ages, places, strict=True):
            Sampled(release, age, setting).save(place)
        for name in sorted({path.name for place in places for path in place.glob("*.nii.gz")}):
            frames = [place / name if (place / name).exists() else None for place in places]
            write_frames(folder / name, frames, ages)
    held = {age: (*model.channels_at(age), *model.label_sets_at(age)) for age in ages}
    for label_set, labels in model.labels.items():
        write_label_names(folder / f"{label_set}.tsv", labels)
    for name, (columns, rows_at) in norm_tables(model).items():
        rows = [(age, *row) for age in ages for row in rows_at(model, age, setting)]
        write_table(folder / name, ("age", *columns), rows)
    absent = {
        name: [age for age in ages if name not in held[age]] for name in (*model.channels, *model.labels)
    }
    return {
        "ages": ages,
        "channels": [name for name in model.channels if absent[name] != ages],
        "label_sets": [name for name in model.labels if absent[name] != ages],
        "absent": {name: lacking for name, lacking in absent.items() if lacking},
    }


def _ages(model: Model, age: float | str | None, to_age: float | str | None) -> tuple[float, float | None]:
    if model.age_unit is None:
        if age is not None or to_age is not None:
            raise InputError("This atlas is one template without ages. Leave out --age and --to-age.")
        return model.ages[0], None
    if age is None and len(model.ages) > 1:
        raise InputError(
            f"Say which age to sample with --age, or use --all-ages: the atlas covers {model.span}."
        )
    start = model.ages[0] if age is None else age_within(model.ages, model.age_unit, age, "--age")
    return start, None if to_age is None else age_within(model.ages, model.age_unit, to_age, "--to-age")
