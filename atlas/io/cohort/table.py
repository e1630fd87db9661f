"""Reads a cohort from a table, and reports everything that is wrong in it."""

import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from atlas.errors import Finding, InputError
from atlas.io.cohort.age_columns import resembles_age, stated_unit
from atlas.io.cohort.bids.folder import read_bids
from atlas.io.cohort.columns import Columns, assign_columns, is_channel, is_known, is_label_set
from atlas.io.cohort.label_names import names_of_maps, protocol_of
from atlas.io.cohort.model import Cohort, Scan
from atlas.io.cohort.selection import Condition, select_rows
from atlas.io.files import locate
from atlas.io.limits import MAX_SCANS
from atlas.io.path_length import too_long
from atlas.io.text.ages import convert_age, parse_age, parse_number
from atlas.io.text.strings import encoding_notes, listing, plain_spaces, simplified, suggestion
from atlas.io.text.table import Row, Table, is_missing, read_table


def read_cohort(
    path: Path | str,
    *,
    age_unit: str | None = None,
    age_column: str | None = None,
    select: Mapping[str, Condition] | None = None,
    exclude: Collection[str] = (),
    need_ages: bool = True,
    need_ids: bool = True,
) -> tuple[Cohort, list[Finding]]:
    """Read a cohort table or a BIDS folder. Its images are not checked.

    Ages are returned in `age_unit`: by default the unit that the column's name states, or else weeks. Without
    `need_ages`, missing ages are not reported. Without `need_ids`, rows may be known by their numbers.

    A table that cannot be understood at all raises InputError. Faults in rows are findings of severity
    "error". The cohort then holds what could be read, and the caller must refuse it.
    """
    path = Path(path).absolute()
    if os.path.isdir(path):  # noqa: PTH112 (Path's version can raise)
        table, names, findings = read_bids(path, age_unit)
    else:
        table, names = read_table(path, is_known), {"dseg": path.with_name("labels.tsv")}
        findings = encoding_notes(path)
    if not need_ids and not assign_columns(table, age_column)[0].id:
        rows = (replace(row, cells=row.cells | {"id": _number(row)}) for row in table.rows)
        table = replace(table, header=(*table.header, "id"), rows=tuple(rows))
    cohort, more = _cohort(table, age_unit, age_column, select or {}, exclude, need_ages)
    label_names = {name: _label_names(cohort, name, names.get(name), more) for name in cohort.label_sets}
    return replace(cohort, label_names={k: v for k, v in label_names.items() if v}), findings + more


def _number(row: Row) -> str:
    """`row 7`, which serves as the ID in a table without IDs."""
    return row.place.rpartition(", ")[2]


def _label_names(cohort: Cohort, name: str, table: Path | None, findings: list[Finding]) -> dict[int, str]:
    """Read a label set's names from `table`, or else take those of a known protocol."""
    paths = cohort.label_maps(name)
    if table and table.is_file():
        try:
            return names_of_maps(table, paths, findings)
        except InputError as error:
            findings.append(Finding("warning", f"{error.args[0]} The file was not used."))
    return dict(protocol_of(paths[0]).names) if paths else {}


def _cohort(
    table: Table,
    age_unit: str | None,
    age_column: str | None,
    select: Mapping[str, Condition],
    exclude: Collection[str],
    need_ages: bool,
) -> tuple[Cohort, list[Finding]]:
    if not table.rows:
        raise InputError(
            *table.problems or [f"{table.path} has no scans. Give a header, then a row per scan."]
        )
    columns, findings = assign_columns(table, age_column)
    problems = [finding.message for finding in findings if finding.severity == "error"]
    channels = tuple(filter(is_channel, columns.files))
    if not columns.id or not channels:
        raise InputError(*problems, *table.problems[:5])
    findings += [Finding("error", problem) for problem in table.problems]
    table = _without_margins(table, columns, findings)
    columns = _with_sessions(table, columns, select, exclude, findings)
    rows = _chosen_rows(table, columns, select, exclude, findings)
    if need_ages and columns.age is None and age_column is None and not problems:
        findings.append(_no_ages(table))
    stated = table.units.get(columns.age or "") or stated_unit(columns.age or "")
    unit = age_unit or stated or "weeks"
    if stated and stated != unit:
        findings.append(Finding("note", f"`{columns.age}` is in {stated}, and was converted to {unit}."))
    parts = {columns.age: stated or unit} if columns.age else {}
    parts |= {columns.postnatal: stated_unit(columns.postnatal) or unit} if columns.postnatal else {}
    age_of = partial(_age, parts, unit, need_ages)
    scans = tuple(_read_scan(row, columns, table.path.parent, age_of, findings) for row in rows)
    findings += _repeated_ids(rows, columns)
    label_sets = tuple(filter(is_label_set, columns.files))
    return Cohort(scans, channels, label_sets, age_unit=unit), findings


def _without_margins(table: Table, columns: Columns, findings: list[Finding]) -> Table:
    """The table without a row of units below its header, and without totals and footnotes at its end."""
    rows, units = list(table.rows), table.units
    is_nameless = is_missing(id := _id(rows[0], columns)) or id == _number(rows[0])
    if len(rows) > 1 and is_nameless and not _has_content(rows[0], columns):
        unit = stated_unit(rows.pop(0).cells.get(columns.age or "", ""))
        units = {columns.age: unit} if columns.age and unit else units
    while len(rows) > 1 and _is_footer(rows[-1], columns):
        findings.append(
            Finding("warning", f"{rows.pop().place} was taken for a total or a note, not a scan.")
        )
    return replace(table, rows=tuple(rows), units=units)


def _has_content(row: Row, columns: Columns) -> bool:
    age = row.cells.get(columns.age or "", "")
    return age[:1].isdigit() or any("." in row.cells[column] for column in columns.files.values())


def _is_footer(row: Row, columns: Columns) -> bool:
    first, *rest = [cell for cell in row.cells.values() if cell] or [""]
    is_total = simplified(first) in ("total", "sum", "mean", "average", "median")
    is_note = not rest and len(first.split()) > 2
    return (is_total or is_note) and not any(
        row.cells[column].strip("-") for column in columns.files.values()
    )


def _with_sessions(
    table: Table,
    columns: Columns,
    select: Mapping[str, Condition],
    exclude: Collection[str],
    findings: list[Finding],
) -> Columns:
    """If IDs repeat and there is a session column, treat them as subjects and add the session to the ID."""
    rows = select_rows(table, select, columns.files.values()).rows
    ids = [id for row in rows if (id := _id(row, columns)) and id not in exclude]
    if not columns.session or len(columns.id) > 1 or len(set(ids)) == len(ids):
        return columns
    (person,) = columns.id
    message = f"`{person}` repeats, so it names a person, and a scan's ID is `{person}`_`{columns.session}`."
    findings.append(Finding("note", message))
    return replace(columns, id=(person, columns.session), subject=columns.subject or person)


def _chosen_rows(
    table: Table,
    columns: Columns,
    select: Mapping[str, Condition],
    exclude: Collection[str],
    findings: list[Finding],
) -> list[Row]:
    ids = [_id(row, columns) for row in table.rows]
    for unknown in sorted(set(exclude) - set(ids)):
        findings.append(
            Finding("error", f"`exclude`: no scan has the ID '{unknown}'. {suggestion(unknown, ids)}")
        )
    selected = select_rows(table, select, columns.files.values())
    rows = [row for row in selected.rows if _id(row, columns) not in exclude]
    if not rows:
        raise InputError(f"`exclude` leaves no scan of {table.path}.")
    if len(rows) > MAX_SCANS:
        raise InputError(f"{table.path} has {len(rows):,} scans, above the limit of {MAX_SCANS:,}.")
    if left_out := Counter(ids) - Counter(_id(row, columns) for row in rows):
        count = f"{left_out.total()} of {len(ids)} scans"
        findings.append(Finding("note", f"`select` and `exclude` leave out {count}: {listing(left_out)}."))
    return rows


def _no_ages(table: Table) -> Finding:
    message = f"{table.path} has no age column, so the result is one template."
    if similar := list(filter(resembles_age, table.header)):
        return Finding("warning", f"{message} If `{similar[0]}` is the age at scan, set `age_column` to it.")
    return Finding("note", message)


def _id(row: Row, columns: Columns) -> str:
    first, *rest = (row.cells[column] for column in columns.id)
    return first and "_".join([first, *(cell for cell in rest if not is_missing(cell))])


def _read_scan(
    row: Row,
    columns: Columns,
    folder: Path,
    age_of: Callable[[Row, list[str]], float | None],
    findings: list[Finding],
) -> Scan:
    id = _id(row, columns)
    place = f"{row.place} ({id})" if id and "\n" not in id else row.place
    problems = [] if id else ["The ID is empty. Give every scan its own."]
    if "\n" in id:
        problems.append("The ID spans several lines. Look for an unclosed quote.")
    age = age_of(row, problems)
    weight = _weight(row.cells[columns.weight], problems) if columns.weight else 1.0
    metadata = {name: plain_spaces(cell) for name, cell in row.cells.items() if name not in columns.used}
    problems += [
        f"`{column}` has swallowed the next rows. Close its quote."
        for column, cell in metadata.items()
        if "\n" in cell and ".nii" in cell.partition("\n")[2]
    ]
    findings += [Finding("error", f"{place}: {problem}") for problem in problems]
    cells = {name: row.cells[column] for name, column in columns.files.items()}
    paths = {name: locate(cell, folder) for name, cell in cells.items() if not is_missing(cell)}
    findings += [
        Finding(
            "error",
            f"{place}: the {name} file {path} does not exist. {_path_hint(cells[name], path, folder)}",
        )
        for name, path in paths.items()
        if not os.path.lexists(path)
    ]
    subject = row.cells[columns.subject] if columns.subject else ""
    labels = {name: path for name, path in paths.items() if is_label_set(name)}
    return Scan(
        id=id,
        age=age,
        images={name: path for name, path in paths.items() if is_channel(name)},
        mask=paths.get("mask"),
        ignore=paths.get("ignore"),
        labels=labels,
        subject=None if is_missing(subject) else subject,
        weight=weight,
        metadata=metadata,
        background={name: found for name, path in labels.items() if (found := protocol_of(path).background)},
    )


def _age(parts: Mapping[str, str], unit: str, needed: bool, row: Row, problems: list[str]) -> float | None:
    """Return the sum of a row's age columns in `unit`. `parts` gives each column's own unit."""
    ages = []
    for column, own_unit in parts.items():
        if not is_missing(cell := row.cells[column]):
            try:
                ages.append(convert_age(parse_age(cell, own_unit), own_unit, unit))
            except InputError as error:
                problems.extend(error.args)
        elif needed:
            remedy = "Fill it in, or leave the scan out with `exclude`."
            problems.append(f"The age is missing ('{cell}' in `{column}`). {remedy}")
    return sum(ages) if parts and len(ages) == len(parts) else None


def _weight(cell: str, problems: list[str]) -> float:
    weight = 1.0 if is_missing(cell) else parse_number(cell)
    if weight is None or weight <= 0:
        problems.append(
            f"The weight '{cell}' is not a positive number. It says how many times the scan counts; "
            "to leave a scan out, use `exclude`."
        )
        return 1.0
    return weight


def _path_hint(cell: str, path: Path, folder: Path) -> str:
    if advice := too_long(path):
        return advice
    if os.name != "nt" and (cell[1:3] in (":\\", ":/") or cell.startswith("\\\\")):
        return "This is a Windows path; give it as this machine sees it, or relative to the table."
    return f"Correct the path, which is relative to {folder}."


def _repeated_ids(rows: list[Row], columns: Columns) -> Iterator[Finding]:
    first: dict[str, Row] = {}
    for row in rows:
        id = _id(row, columns)
        if id and first.setdefault(id, row) is not row:
            yield Finding(
                "error",
                f"{row.place}: the ID '{id}' is repeated from {first[id].place}. "
                "Give each scan its own `id`, and scans of one person the same `subject`.",
            )
