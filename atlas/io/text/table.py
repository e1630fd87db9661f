"""Reads tables as people and spreadsheets save them, into text cells, and writes plain TSV."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise, zip_longest
from pathlib import Path
from typing import Any

from atlas.errors import InputError
from atlas.io.files import atomic
from atlas.io.limits import MAX_TEXT_BYTES
from atlas.io.text.ages import parse_number
from atlas.io.text.strings import XLS, XLSX, read_bytes, read_text

TABLE_ENDINGS = (".tsv", ".csv", ".txt", ".xlsx")
_SEPARATORS = "\t;,| "
_HEADER_WITHIN = 50  # non-empty lines
_MISSING = {"", "n/a", "na", "#n/a", "n.a.", "nan", "none", "null", "-", "–", "—"}
_FORMULA = re.compile(r"'*[=+@-]")

Lines = Iterator[tuple[int, list[str]]]  # each with its number in the file


@dataclass(frozen=True)
class Row:
    place: str  # for messages: "cohort.tsv, row 7"
    cells: dict[str, str]  # one for every column


@dataclass(frozen=True)
class Table:
    """`problems` describe rows whose cells do not fit the header; those rows are left out of `rows`."""

    path: Path
    header: tuple[str, ...]
    rows: tuple[Row, ...]
    problems: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)  # by column, from a sidecar or a row of units
    titles: tuple[str, ...] = ()  # the lines above the header, with their cells joined by spaces


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_blank(cell: str) -> bool:
    """As `is_missing`, for a column that describes the scans. There `none` is a value, as a diagnosis."""
    return is_missing(cell) and cell.lower() != "none"


def read_table(
    path: Path | str, is_known: Callable[[str], bool] = lambda name: False, *, name_spare_cells: bool = False
) -> Table:
    """Read delimited text or an .xlsx workbook.

    The separator, the sheet and the header row are those that give the most column names that
    `is_known` accepts, then the most regular table. Titles above the header and empty rows are skipped.
    With `name_spare_cells`, cells beyond the header's last name are kept, under their column's number.
    """
    path = Path(path)
    readings = _readings(path)
    scores = [_find_header(reading(), is_known) for reading in readings]
    best = max(range(len(readings)), key=lambda index: scores[index][0])
    try:
        lines = list(readings[best]())
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table ({error}). Look for an unclosed quote.") from error
    if not lines:
        raise InputError(f"{path} is empty. A table needs a header row, then one row per entry.")
    titles = tuple(" ".join(filter(None, cells)) for number, cells in lines if number < scores[best][1])
    lines = lines[len(titles) :]
    if name_spare_cells:
        names = lines[0][1]
        width = max(index + 1 for _, cells in lines for index, cell in enumerate(cells) if cell)
        names[:] = [name or str(number) for number, name in zip_longest(range(1, width + 1), names[:width])]
    return replace(_assemble(path, lines), titles=titles)


def write_table(
    path: Path | str, header: Sequence[str], rows: Iterable[Sequence[Any]], separator: str = "\t"
) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(table_text(header, rows, separator).encode())


def table_text(header: Sequence[str], rows: Iterable[Sequence[Any]], separator: str = "\t") -> str:
    """Format a table. None becomes `n/a`, and text that looks like a formula gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerows([_inert(value) for value in row] for row in (header, *rows))
    return text.getvalue()


def _inert(value: Any) -> str:
    text = "n/a" if value is None else str(value).strip()
    return f"'{text}" if _FORMULA.match(text) and parse_number(text) is None else text


def _cleaned(cell: str) -> str:
    cell = re.sub("[\u200b\u200e\u200f\u202a-\u202e]", "", cell).strip()
    if quoted := re.fullmatch(r'="([^"]*)"', cell):  # how exports protect leading zeros from Excel
        return quoted[1]
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _readings(path: Path) -> list[Callable[[], Lines]]:
    """Return the candidate ways to read the file as rows of cells: one per sheet, or one per separator."""
    content = read_bytes(path)
    if content.startswith(XLS):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if content.startswith(XLSX):
        return [sheet.__iter__ for sheet in _sheets(path, content)]
    text = read_text(path)

    def splitter(separator: str) -> Callable[[], Lines]:
        return lambda: _split(text, separator)

    return [splitter(separator) for separator in _SEPARATORS]


def _split(text: str, separator: str) -> Lines:
    if separator == " ":
        text = re.sub(r"(?m)^ +", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    for cells in reader:
        if any(cleaned := [_cleaned(cell) for cell in cells]):
            yield number, cleaned
        number = reader.line_num + 1


def _sheets(path: Path, content: bytes) -> list[list[tuple[int, list[str]]]]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size <= 5 * MAX_TEXT_BYTES:
            with warnings.catch_warnings(action="ignore"):  # openpyxl's, about styles
                return _visible_sheets(content)
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{path} is not a readable .xlsx workbook. Save it as .xlsx or CSV.") from error
    raise InputError(f"{path} unpacks to more than {5 * MAX_TEXT_BYTES >> 20} MB. Save one sheet as CSV.")


def _visible_sheets(content: bytes) -> list[list[tuple[int, list[str]]]]:
    import openpyxl

    computed, typed = (openpyxl.load_workbook(io.BytesIO(content), True, data_only=d) for d in (True, False))
    sheets = []
    for values, formulas in zip(computed.worksheets, typed.worksheets, strict=True):
        if values.sheet_state == "visible":
            values.reset_dimensions()  # some writers state them wrongly
            formulas.reset_dimensions()
            rows = (list(map(_shown, *pair)) for pair in zip(values.rows, formulas.rows, strict=True))
            sheets.append([(number, cells) for number, cells in enumerate(rows, 1) if any(cells)])
    return sheets or [[]]


def _shown(computed: Any, typed: Any) -> str:
    """A cell's text. A formula that no spreadsheet has computed yet stays as it was typed."""
    value = typed.value if computed.value is None and computed.data_type != "str" else computed.value
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        padded = re.fullmatch("0+", computed.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else _cleaned(str(value))


def _find_header(lines: Lines, is_known: Callable[[str], bool]) -> tuple[tuple[int, ...], int]:
    """Return the score and the line number of the line that looks most like a header."""
    try:
        start = list(islice(lines, _HEADER_WITHIN))
    except csv.Error:
        start = []
    widths = Counter(len(cells) for _, cells in start)

    def score(cells: list[str]) -> tuple[int, ...]:
        known = {cell for cell in cells if is_known(cell)}
        fits = 2 * widths[len(cells)] > len(start) and len(cells) > 1
        return len(known) + fits, bool(known), sum(map(bool, cells)) > 1, widths[len(cells)]

    return max(((score(cells), number) for number, cells in start), key=lambda s: s[0], default=((), 0))


def _assemble(path: Path, lines: list[tuple[int, list[str]]]) -> Table:
    (_, names), *body = lines
    names[0] = names[0].lstrip("# ") or names[0]
    body = [(number, cells) for number, cells in body if cells != names and not _is_comment(cells)]
    last = max(index for index, name in enumerate(names) if name)
    columns = {index: name for index, name in enumerate(names) if name}
    problems = [
        f"{path} has {count} columns named `{name}`. Rename or remove all but one."
        for name, count in Counter(columns.values()).items()
        if count > 1
    ]
    rows = []
    ragged = len({len(cells) for _, cells in body}) > 1
    for number, cells in body:
        place = f"{path}, row {number}"
        if any(cells[last + 1 :]) or (ragged and len(cells) > len(names) and _has_split_number(cells)):
            problems.append(
                f"{place} has more cells than the header has names. "
                "Name every column, and quote any cell that holds the separator, such as a decimal comma."
            )
        else:
            padded = cells + [""] * len(names)
            rows.append(Row(place, {name: padded[index] for index, name in columns.items()}))
    return Table(path, tuple(dict.fromkeys(columns.values())), tuple(rows), tuple(problems))


def _has_split_number(cells: list[str]) -> bool:
    return any(left.isdigit() and right.isdigit() for left, right in pairwise(cells))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])
