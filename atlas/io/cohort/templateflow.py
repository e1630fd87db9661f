"""Reads a `tpl-` folder of TemplateFlow as a published atlas."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from atlas.errors import Finding, InputError
from atlas.io.cohort.columns import CONTRASTS
from atlas.io.cohort.label_names import names_of_maps, read_label_names
from atlas.io.cohort.model import Cohort, Scan
from atlas.io.cohort.published import Probabilities, Probability, Published, read_description
from atlas.io.images.headers import open_image
from atlas.io.text.ages import convert_age
from atlas.io.text.strings import listing, simplified

_CHANNELS = (*CONTRASTS, "PD", "T2star")
_UNITS = {"d": "days", "w": "weeks", "m": "months", "y": "years"}  # by first letter: it also writes "yr"
_BRAIN = ({"desc": "brain"}, {"label": "brain"})


@dataclass(frozen=True)
class _File:
    path: Path
    suffix: str
    cohort: str | None
    resolution: str | None
    entities: dict[str, str]  # the others

    @classmethod
    def of(cls, path: Path) -> "_File":
        _, *parts, suffix = ["", *path.name.partition(".")[0].split("_")[1:]] + [""] * ("_" not in path.name)
        entities = {key: value for key, _, value in (part.partition("-") for part in parts)}
        return cls(path, suffix, entities.pop("cohort", None), entities.pop("res", None), entities)

    @property
    def label_set(self) -> str:
        name = "".join(value for key, value in self.entities.items() if key != "label")
        return f"dseg_{''.join(filter(str.isalnum, name))}".rstrip("_")


def is_templateflow(path: Path) -> bool:
    return (path / "template_description.json").is_file()


def read_templateflow(folder: Path, exclude: Collection[str], findings: list[Finding]) -> Published:
    """Each cohort is a template, with the ID `cohort-N`, at the finest resolution that was downloaded."""
    paths = sorted(path for depth in ("", "cohort-*/") for path in folder.glob(f"{depth}tpl-*.nii*"))
    files = [_File.of(path) for path in paths if path.is_file() and path.stat().st_size]
    images = [file for file in files if file.suffix in _CHANNELS and not file.entities]
    if not images:
        raise InputError(
            f"{folder} holds no template image. TemplateFlow leaves its files empty until they are asked "
            f"for: run templateflow.api.get({folder.name.removeprefix('tpl-')!r}) in Python."
        )
    if absent := len(paths) - len(files):
        findings.append(Finding("warning", f"{absent} images of {folder} have not been downloaded."))
    finest = min(images, key=lambda file: open_image(file.path).grid.voxel_size).resolution
    files = [file for file in files if file.resolution in (finest, None)]
    present = {
        file.cohort for file in images if file.resolution == finest and f"cohort-{file.cohort}" not in exclude
    }
    ages, unit = _ages(folder, present, findings)
    tables = {
        file.label_set: file for file in map(_File.of, sorted(folder.glob("tpl-*seg.tsv"), reverse=True))
    }
    names = {
        name: names_of_maps(
            table.path, [f.path for f in files if (f.suffix, f.label_set) == ("dseg", name)], findings
        )
        for name, table in tables.items()
        if table.path.stat().st_size
    }
    scans, maps = [], Probabilities()
    for cohort, age in ages.items():
        own, id = (
            [file for file in files if file.cohort == cohort],
            f"cohort-{cohort}" if cohort else "template",
        )
        channels = {
            f.suffix: f.path for name in _CHANNELS for f in own if f.suffix == name and not f.entities
        }
        mask = next((file.path for file in own if file.suffix == "mask" and file.entities in _BRAIN), None)
        labels = {file.label_set: file.path for file in own if file.suffix == "dseg"}
        scans.append(Scan(id, age, channels, mask, labels))
        for file in own:
            if found := list(_probabilities(file, folder)):
                maps.setdefault(id, {}).setdefault(file.label_set, []).extend(found)
    columns = [
        tuple(dict.fromkeys(n for s in scans for n in getattr(s, part))) for part in ("images", "labels")
    ]
    return Published(Cohort(tuple(scans), columns[0], columns[1], names, unit), maps)


def _ages(
    folder: Path, cohorts: Collection[str | None], findings: list[Finding]
) -> tuple[Mapping[str | None, float | None], str]:
    """The middle of each cohort's range of ages, in order, and their unit."""
    if not any(cohorts):
        return dict.fromkeys(cohorts), "weeks"
    stated, ranges, unit = read_description(folder).get("cohort", {}), {}, ""
    for cohort in sorted(filter(None, cohorts)):
        try:
            facts: Any = stated[cohort]
            own, ends = _UNITS[simplified(facts["units"])[0]], facts["age"]
            unit = unit or own
            ends = [
                convert_age(float(end), own, unit) for end in (ends if isinstance(ends, list) else [ends])
            ]
            ranges[cohort] = min(ends), max(ends)
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"{folder / 'template_description.json'} gives no age and unit for cohort {cohort}. "
                "List the templates and their ages in a table instead."
            ) from None
    whole = min(low for low, _ in ranges.values()), max(high for _, high in ranges.values())
    if len(ranges) > 2 and (spanning := [cohort for cohort in ranges if ranges[cohort] == whole]):
        findings.append(Finding("note", f"Cohort {listing(spanning)} spans all the others, and is left out."))
        ranges = {cohort: ends for cohort, ends in ranges.items() if cohort not in spanning}
    return {
        cohort: round(sum(ranges[cohort]) / 2, 6) for cohort in sorted(ranges, key=lambda c: sum(ranges[c]))
    }, unit


def _probabilities(file: _File, folder: Path) -> Iterator[Probability]:
    """One map for a label, or one file with a frame for each row of its table."""
    if (
        file.suffix != "probseg"
        or file.entities in _BRAIN
        or file.entities.get("label") in ("all", "cerebrum")
    ):
        return
    if "label" in file.entities:
        yield Probability(file.path, file.entities["label"])
        return
    shape = open_image(file.path, several=True).image.shape
    tables = [t for t in map(_File.of, folder.glob("tpl-*seg.tsv")) if t.label_set == file.label_set]
    for table in sorted(tables, key=lambda table: table.suffix != "probseg")[:1]:
        if shape[3:] == (len(labels := read_label_names(table.path)),):
            yield from (Probability(file.path, label, frame) for frame, label in enumerate(labels))
