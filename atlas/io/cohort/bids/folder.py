"""A BIDS folder as a cohort table: one row a scan, with the files that belong to it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from atlas.errors import Finding
from atlas.io.cohort.age_columns import is_age
from atlas.io.cohort.bids.facts import Cells, read_facts
from atlas.io.cohort.bids.label_sets import LabelSet, name_label_sets, names_table
from atlas.io.cohort.bids.names import BidsFile, kind_of, parse_name
from atlas.io.cohort.bids.search import STACKS, UNPROCESSED, VERSIONS, Search, data_set_of, search
from atlas.io.cohort.columns import CONTRASTS
from atlas.io.text.strings import find_name, listing
from atlas.io.text.table import Row, Table

_MASKS = ("brain", "drawem", "")  # the best first; dHCP's `bet` masks are looser
_SURPLUS = "another version of the same image, mask or label map is used"


@dataclass(frozen=True)
class LeftOut(Finding):
    """The image-like files that were left out for one reason."""

    reason: str
    paths: tuple[Path, ...]


@dataclass(frozen=True)
class _Scan:
    id: str
    leading: BidsFile  # the image of the main contrast, which defines the scan's run or reconstruction
    files: dict[str, BidsFile]  # by column


def read_bids(folder: Path, age_unit: str | None) -> tuple[Table, dict[str, Path], list[Finding]]:
    """Return a table with one row per anatomical scan, each label set's file of names, and the findings."""
    found, findings = search(folder), list[Finding]()
    files = [file for visit in found.visits.values() for file in visit]
    label_sets = name_label_sets((file for file in files if file.role == "dseg"), found.source)

    # The ages decide which contrast leads, and the leading image decides which row of a scans table counts.
    images = [file for file in files if file.role == "image"]
    facts, units = _facts(folder, found.source, images, age_unit, findings)
    facts_of = {image.path: cells for image, cells in zip(images, facts, strict=True)}
    channels = _channels(found, adults="years" in units.values())
    scans = [scan for visit in found.visits.values() for scan in _scans(visit, channels, label_sets)]

    columns = [*channels, *["mask"] * any("mask" in scan.files for scan in scans), *label_sets]
    cells = [_cells(scan, columns, facts_of[scan.leading.path]) for scan in scans]
    header = tuple(dict.fromkeys(column for row in cells for column in row))
    rows = tuple(Row(str(folder), dict.fromkeys(header, "n/a") | row) for row in cells)
    examples = {name: scan.files[name] for scan in scans[::-1] for name in label_sets if name in scan.files}
    tables = {name: names_table(file, label_sets.values(), folder) for name, file in examples.items()}
    findings += _origins(folder, found.source, examples)
    findings += _left_out(folder, found.left_out | _unused(files, scans))
    names = {name: table for name, table in tables.items() if table}
    return Table(folder, header, rows, units=units), names, list(dict.fromkeys(findings))


def _facts(
    folder: Path, source: Path, images: list[BidsFile], age_unit: str | None, findings: list[Finding]
) -> tuple[list[Cells], dict[str, str]]:
    """Read the folder's tables. A derivative without ages also takes those of the study that holds it."""
    roots, own = list(dict.fromkeys([folder, folder / "rawdata", source])), list[Finding]()
    facts, units = read_facts(roots, images, age_unit, own)
    study = next(
        (place.parent for place in (folder, *folder.parents)[:3] if place.name == "derivatives"), None
    )
    if study and not _has_ages(facts):
        own.clear()
        facts, units = read_facts([study, study / "rawdata", *roots], images, age_unit, own)
        own += [Finding("note", f"The ages are those of {study}.")] * _has_ages(facts)
    findings += own
    return facts, units


def _has_ages(facts: list[Cells]) -> bool:
    return any(is_age(column) for cells in facts for column in cells)


def _channels(found: Search, adults: bool) -> list[str]:
    """The contrasts, the most often present first; in a tie, the usual one for the age."""
    counts = Counter(suffix for files in found.visits.values() for suffix in {file.suffix for file in files})
    return sorted(
        filter(counts.get, CONTRASTS), key=lambda name: (-counts[name], not adults or name != "T1w")
    )


def _scans(files: list[BidsFile], channels: list[str], label_sets: dict[str, LabelSet]) -> Iterator[_Scan]:
    """One scan for each run or reconstruction of a visit's leading contrast."""
    by_column = {name: [file for file in files if file.suffix == name] for name in channels}
    by_column["mask"] = [file for file in files if file.role == "mask"]
    for name, label_set in label_sets.items():
        by_column[name] = [file for file in files if file.role == "dseg" and LabelSet.of(file) == label_set]
    contrast = next(name for name in channels if by_column[name])
    variants = list({str(file.variant): file.variant for file in by_column[contrast]}.values())
    subject, session = files[0].visit
    for variant in variants:
        entities = {"sub": subject, "ses": session, **(variant if len(variants) > 1 else {})}
        id = "_".join(f"{key}-{value}" for key, value in entities.items() if value)
        best = {name: _best_fit(candidates, variant, contrast) for name, candidates in by_column.items()}
        chosen = {name: file for name, file in best.items() if file}
        yield _Scan(id, chosen[contrast], chosen)


def _best_fit(files: list[BidsFile], variant: dict[str, str], contrast: str) -> BidsFile | None:
    """Choose the best file for a variant. Labels or a mask of another variant would not fit its anatomy."""

    def rank(file: BidsFile) -> tuple[int, ...]:
        space = file.entities.get("space", file.suffix if file.role == "image" else contrast)
        return (
            len(file.variant.items() ^ variant.items()),
            space != contrast and space in CONTRASTS,
            (*(_MASKS if file.role == "mask" else VERSIONS), file.desc).index(file.desc),
            len(data_set_of(file).parts),
            len(file.entities),
            ".nii" not in file.path.suffixes,
        )

    fitting = [
        f for f in files if f.role == "image" or all(variant.get(k, v) == v for k, v in f.variant.items())
    ]
    return min(fitting, key=rank, default=None)


def _cells(scan: _Scan, columns: list[str], facts: dict[str, str]) -> dict[str, str]:
    paths = {name: str(scan.files[name].path) if name in scan.files else "n/a" for name in columns}
    own = {"id": scan.id, "subject": f"sub-{scan.leading.visit[0]}", **paths, **scan.leading.variant}
    return own | {column: cell for column, cell in facts.items() if not find_name(column, own)}


def _origins(folder: Path, source: Path, label_maps: dict[str, BidsFile]) -> Iterator[Finding]:
    if source != folder:
        yield Finding("note", f"The scans are those of {source}.")
    if len(label_maps) > 1:
        examples = (f"`{name}` is like {file.path.relative_to(folder)}" for name, file in label_maps.items())
        yield Finding("note", f"Label sets: {'; '.join(examples)}.")


def _unused(files: list[BidsFile], scans: list[_Scan]) -> dict[Path, str]:
    """The files that a scan could have used, but none does."""
    used = {file.path: file for scan in scans for file in scan.files.values()}
    served = {(file.visit, file.role, str(file.variant)) for file in used.values()}
    return {
        file.path: _SURPLUS
        if (file.visit, file.role, str(file.variant)) in served
        else "of another run or reconstruction than the scan's"
        for file in files
        if file.path not in used
    }


def _left_out(folder: Path, reasons: dict[Path, str]) -> Iterator[LeftOut]:
    """Yield one finding per reason. It is a warning if a session, or a scan's mask or labels, are lost."""
    by_reason: dict[str, list[Path]] = {}
    for path, reason in sorted(reasons.items()):
        by_reason.setdefault(reason, []).append(path)
    for reason, paths in by_reason.items():
        kinds = Counter(map(kind_of, paths))
        files = [parse_name(path) for path in paths]
        regions = [file for file in files if file.role in ("mask", "dseg") and file.is_native]
        message = (
            f"Left out ({reason}): {listing((f'{count} {kind}' for kind, count in kinds.items()), 12)}; "
            f"such as {paths[0].relative_to(folder)}."
        )
        is_loss = reason == UNPROCESSED or (regions and reason not in (_SURPLUS, STACKS, "surfaces"))
        yield LeftOut("warning" if is_loss else "note", message, reason, tuple(paths))
