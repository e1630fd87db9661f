"""Ages and metadata from a BIDS folder's participants, sessions and scans tables, and their sidecars."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from atlas.errors import Finding, InputError
from atlas.io.cohort.age_columns import is_age, stated_unit
from atlas.io.cohort.bids.names import BidsFile, Visit, inherited, parse_name
from atlas.io.cohort.bids.search import data_set_of
from atlas.io.cohort.columns import is_known
from atlas.io.text.ages import convert_age, parse_age, parse_number
from atlas.io.text.strings import encoding_notes, find_name, listing, read_text, simplified
from atlas.io.text.table import Table, is_blank, is_missing, read_table

Cells = dict[str, str]

_PARTICIPANTS, _SESSIONS, _SCANS = range(3)  # from the least specific table to the most


@dataclass(frozen=True)
class _Entry:
    """One row of a table, with the age units that its sidecars state."""

    cells: Cells = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    @property
    def ages(self) -> Cells:
        return {
            column: cell for column, cell in self.cells.items() if is_age(column) and not is_missing(cell)
        }


def read_facts(
    roots: Sequence[Path], images: Sequence[BidsFile], age_unit: str | None, findings: list[Finding]
) -> tuple[list[Cells], dict[str, str]]:
    """Return each image's cells from the tables, and the unit of each age column that has one.

    A more specific table overrides a less specific one, and a later root an earlier one.
    """
    entries: list[list[list[_Entry]]] = [[[], [], []] for _ in images]  # by image, then level
    absent: dict[str, None] = {}
    visits = {image.visit for image in images}
    subjects = {subject for subject, _ in visits}
    for root in roots:
        people = _keyed(root / "participants.tsv", roots[0], "", findings)
        sessions = _sessions(root, roots[0], sorted(subjects), findings)
        absent |= {f"sub-{subject}": None for subject, _ in people if subject not in subjects}
        absent |= {f"sub-{s}_ses-{t}": None for s, t in sorted(sessions.keys() - visits) if s in subjects}
        scans = _scan_entries(root, roots[0], images, findings)
        for image, levels, scan in zip(images, entries, scans, strict=True):
            levels[_PARTICIPANTS].append(people.get((image.visit[0], ""), _Entry()))
            levels[_SESSIONS] += [people.get(image.visit, _Entry())] if image.visit[1] else []
            levels[_SESSIONS].append(sessions.get(image.visit, _Entry()))
            levels[_SCANS].append(scan)
    if absent:
        message = f"Though they are listed, {data_set_of(images[0])} has no image of: {listing(absent)}."
        findings.append(Finding("warning", message))
    spellings: dict[str, str] = {}
    entries = [[[_respelt(entry, spellings) for entry in level] for level in levels] for levels in entries]
    columns = _age_columns(entries)
    merged = [_merged([entry for level in levels for entry in level], columns) for levels in entries]
    findings += _doubts(roots[0], images, entries, merged)
    return _in_common_units(roots[0], merged, age_unit, findings)


def _respelt(entry: _Entry, spellings: dict[str, str]) -> _Entry:
    """Spell each column as the first table did: `Age` in one subject's table may be `age` in another's."""

    def respelt(values: Cells) -> Cells:
        renamed = {spellings.setdefault(simplified(name), name): value for name, value in values.items()}
        return renamed if len(renamed) == len(values) else values

    return _Entry(respelt(entry.cells), respelt(entry.units))


def _age_columns(entries: list[list[list[_Entry]]]) -> set[str]:
    """Return the age columns of the most specific tables that give any age.

    A column of another name in a less specific table may be the age at birth.
    """
    for level in (_SCANS, _SESSIONS, _PARTICIPANTS):
        if columns := {column for levels in entries for entry in levels[level] for column in entry.ages}:
            return columns
    return set()


def _merged(entries: list[_Entry], age_columns: set[str]) -> _Entry:
    """Merge entries. Later ones override earlier ones, except where their cell is missing."""
    merged, units = _Entry(), dict[str, str]()
    for entry in entries:
        units |= entry.units
        for column, cell in entry.cells.items():
            if is_age(column) and column not in age_columns:
                continue
            if column not in merged.cells or not (is_missing if is_age(column) else is_blank)(cell):
                merged.cells[column] = cell
                merged.units.update({column: units[column]} if column in units else {})
    return merged


def _doubts(
    folder: Path, images: Sequence[BidsFile], entries: list[list[list[_Entry]]], merged: list[_Entry]
) -> Iterator[Finding]:
    listed = {c for levels in entries for level in levels for e in level for c in e.cells if is_age(c)}
    if listed and not any(entry.ages for entry in merged):
        yield Finding("note", f"{folder}: every `{min(listed)}` is n/a, so the cohort has no ages.")
    sessions = Counter(subject for subject, _ in {image.visit for image in images})
    shared = {
        f"sub-{image.visit[0]}": None
        for image, levels, entry in zip(images, entries, merged, strict=True)
        if sessions[image.visit[0]] > 1 and entry.ages
        if not any(other.ages for other in levels[_SESSIONS] + levels[_SCANS])
    }
    if shared:
        message = (
            f"{folder} has ages by participant only for {listing(shared)}, whose sessions get the same age."
        )
        yield Finding("warning", f"{message} Give each session's age in a sessions table.")


def _in_common_units(
    folder: Path, entries: list[_Entry], wanted: str | None, findings: list[Finding]
) -> tuple[list[Cells], dict[str, str]]:
    """Convert each age column to the unit that most sidecars state. Without any, `age` is in years."""
    units = {}
    for column in sorted({column for entry in entries for column in entry.ages}):
        dated = [entry for entry in entries if column in entry.ages]
        stated = Counter(entry.units[column] for entry in dated if column in entry.units)
        if not stated:
            if column.lower() == "age" and _is_in_years(folder, column, dated, wanted, findings):
                units[column] = "years"
            continue
        unit = units[column] = stated.most_common(1)[0][0]
        if unstated := len(dated) - stated.total():
            message = (
                f"{folder}: no sidecar gives the unit of {unstated} of the {len(dated)} ages in `{column}`."
            )
            findings.append(Finding("warning", f"{message} They were read in {unit}, like the others."))
        for entry in dated:
            entry.cells[column] = _converted(entry.cells[column], entry.units.get(column, unit), unit)
    return [entry.cells for entry in entries], units


def _is_in_years(
    folder: Path, column: str, entries: list[_Entry], wanted: str | None, findings: list[Finding]
) -> bool:
    oldest = max(parse_number(entry.cells[column]) or 0 for entry in entries)
    if wanted in (None, "years") or oldest <= 10:  # nobody counts teenagers' ages in weeks or months
        return True
    message = (
        f"`{column}` in {folder} was read in {wanted}, as `age_unit` says, although BIDS has it in years."
    )
    findings.append(Finding("warning", message))
    return False


def _converted(cell: str, unit: str, to_unit: str) -> str:
    try:
        return cell if unit == to_unit else repr(convert_age(parse_age(cell, unit), unit, to_unit))
    except InputError:
        return cell  # refused later, with its row


def _sessions(root: Path, top: Path, subjects: list[str], findings: list[Finding]) -> dict[Visit, _Entry]:
    sessions = _keyed(root / "sessions.tsv", top, "", findings)
    for subject in subjects:
        for name in (f"sub-{subject}_sessions.tsv", "sessions.tsv"):
            sessions |= _keyed(root / f"sub-{subject}" / name, top, subject, findings)
    return sessions


def _keyed(path: Path, top: Path, subject: str, findings: list[Finding]) -> dict[Visit, _Entry]:
    """The rows of a participants or sessions table, if it exists, by visit."""
    if not path.is_file():
        return {}
    table = _table(path, top, findings)
    person = find_name("participant_id", table.header) or find_name("subject_id", table.header)
    session = find_name("session_id", table.header)
    if not (session if subject else person):
        raise InputError(f"{path} needs a `{'session' if subject else 'participant'}_id` column.")
    rows: dict[Visit, _Entry] = {}
    for row in table.rows:
        cells = _renamed(row.cells)
        who, when = cells.pop(person or "", subject), cells.pop(session or "", "")
        visit = who.removeprefix("sub-"), when.removeprefix("ses-")
        if rows.setdefault(visit, _Entry(cells, table.units)).cells != cells:
            fault = (
                f"'{who} {when}' is listed twice. Remove one row" if who else "the ID is empty. Fill it in"
            )
            findings.append(Finding("error", f"{row.place}: {fault}."))
    return rows


def _scan_entries(root: Path, top: Path, images: Sequence[BidsFile], findings: list[Finding]) -> list[_Entry]:
    """Return each image's row of its scans table.

    If that gives no age, use the one on which all rows agree.
    """
    entries, misnamed, tables = [], set[str](), dict[Path, Table]()
    for image in images:
        parts = [f"{key}-{label}" for key, label in zip(("sub", "ses"), image.visit, strict=True) if label]
        path = root.joinpath(*parts, "_".join([*parts, "scans.tsv"]))
        if path not in tables:
            tables[path] = _table(path, top, findings) if path.is_file() else Table(path, (), ())
        table = tables[path]
        column = find_name("filename", table.header) or ""
        rows = [_renamed(row.cells) for row in table.rows]
        files = [parse_name(Path(PurePosixPath(row.pop(column, "").replace("\\", "/")).name)) for row in rows]
        own = [row for row, file in zip(rows, files, strict=True) if _is_same_scan(file, image)]
        ages = [ages for row in rows if (ages := _Entry(row).ages)]
        agreed = ages[0] if ages and all(other == ages[0] for other in ages) else {}
        cells = own[0] if own else {}
        entries.append(_Entry(cells if _Entry(cells).ages else cells | agreed, table.units))
        if agreed and column and all(file.visit != image.visit for file in files):
            misnamed.add(path.name)
    if misnamed:
        message = f"{listing(sorted(misnamed))}: `filename` names no file of the table's own session."
        findings.append(Finding("warning", f"{message} The age was taken for that session's all the same."))
    return entries


def _is_same_scan(file: BidsFile, image: BidsFile) -> bool:
    return (file.visit, file.suffix, file.variant) == (image.visit, image.suffix, image.variant)


def _renamed(cells: Cells) -> Cells:
    """Rename `weight`, which in BIDS is a body weight and not the weight of a scan."""
    return {"body_weight" if column.lower() == "weight" else column: cell for column, cell in cells.items()}


def _table(path: Path, top: Path, findings: list[Finding]) -> Table:
    """The table, with the units of its age columns from the nearest sidecar that states them."""
    table = read_table(path, lambda column: is_known(column) or column.lower() == "filename")
    findings += [Finding("error", problem) for problem in table.problems]
    findings += encoding_notes(path)
    units = {}
    for sidecar in inherited(path, top, ".json"):
        for name, text in _stated_units(sidecar.path).items():
            column = find_name(name, table.header)
            if column and is_age(column) and not is_missing(text):
                if unit := stated_unit(text):
                    units[column] = unit
                else:
                    problem = f"{sidecar.path}: the `Units` of `{name}`, '{text}', were not understood."
                    findings.append(Finding("warning", f"{problem} Write days, weeks, months or years."))
    return Table(path, table.header, table.rows, units=units)


def _stated_units(path: Path) -> dict[str, str]:
    try:
        columns = json.loads(read_text(path))
        return {name: str(about.get("Units")) for name, about in columns.items() if isinstance(about, dict)}
    except (json.JSONDecodeError, AttributeError) as error:
        raise InputError(f"{path} is not a valid JSON sidecar ({error}). Repair or remove it.") from error
