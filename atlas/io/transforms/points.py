"""Tables of points."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from atlas.errors import Finding, InputError
from atlas.io.text.ages import parse_number
from atlas.io.text.strings import encoding_notes, simplified
from atlas.io.text.table import TABLE_ENDINGS, Row, Table, read_table, write_table

ENDINGS = (*TABLE_ENDINGS, ".fcsv")

_LPS = np.array([-1.0, -1.0, 1.0])
_AXES = ("xyz", "ras", "lps")  # the last two are how 3D Slicer names its columns
_SLICER_SYSTEMS = {"0": "RAS", "1": "LPS", "2": "IJK"}  # before version 4.11 they were numbered


@dataclass(frozen=True)
class Points:
    positions: np.ndarray  # (N, 3) in RAS mm
    table: Table
    columns: tuple[str, ...]  # of the three coordinates
    is_lps: bool  # in the file
    findings: tuple[Finding, ...]

    @property
    def is_fiducial_list(self) -> bool:
        return _slicer_system(self.table) is not None


def read_points(path: Path, lps: bool = False) -> Points:
    """Read points. Columns `x`, `y`, `z` are RAS, or LPS with `lps`.

    Columns `r`, `a`, `s` or `l`, `p`, `s` state their own system. So does the header of a 3D Slicer fiducial
    list, whatever the file's name.
    """
    table = read_table(path, _is_axis)
    if system := _slicer_system(table):
        if system not in ("RAS", "LPS"):
            raise InputError(
                f"{path} has the coordinate system {system}. Save it from 3D Slicer in LPS or RAS."
            )
        if system == "RAS" and lps:
            raise InputError(f"{path} says that its coordinate system is RAS. Leave out --lps.")
        # Slicer 5 writes two more cells than it names.
        table, lps = read_table(path, _is_axis, name_spare_cells=True), system == "LPS"
    names = {_axis(column): column for column in table.header}
    axes = next((axes for axes in _AXES if set(axes) <= set(names)), None)
    if axes is None:
        raise InputError(
            f"{path} needs a header with the columns x, y and z; it has: {', '.join(table.header)}."
        )
    if axes == "ras" and lps:
        raise InputError(f"{path} has the columns r, a and s. Leave out --lps.")
    columns = tuple(names[axis] for axis in axes)
    findings = encoding_notes(path)
    if "t" in table.header and axes == "xyz" and not lps:
        doubt = f"{path} was read as RAS, but looks like an ANTs table. Those need --lps."
        findings.append(Finding("warning", doubt))
    table = replace(table, rows=_without_margins(list(table.rows), columns, findings))
    problems = list(table.problems)
    problems += [
        f"{row.place}: `{column}` is '{row.cells[column]}', not a number of mm."
        for row in table.rows
        for column in columns
        if parse_number(row.cells[column]) is None
    ]
    if problems or not table.rows:
        raise InputError(*problems[:20] or [f"{path} has no points. Give one a row, below the header."])
    values = np.array([[parse_number(row.cells[column]) for column in columns] for row in table.rows], float)
    is_lps = lps or axes == "lps"
    return Points(values * _LPS if is_lps else values, table, columns, is_lps, tuple(findings))


def write_points(path: Path, points: Points, positions: np.ndarray) -> None:
    """Write the table with new `positions` (RAS), in its own convention. Commas in .[f]csv, else tabs."""
    values = positions * _LPS if points.is_lps else positions
    rows = (
        (row.cells | {column: f"{value:.5f}" for column, value in zip(points.columns, point, strict=True)})
        for row, point in zip(points.table.rows, values, strict=True)
    )
    table, separator = points.table, "," if path.suffix.lower() in (".csv", ".fcsv") else "\t"
    top = [list(table.header)]
    if points.is_fiducial_list:  # without these lines, its coordinates would be read in another system
        first, *others = (name for name in table.header if not name.isdigit())
        top = [*([title] for title in table.titles), [f"# {first}", *others]]
    write_table(path, top[0], [*top[1:], *(list(row.values()) for row in rows)], separator)


def _slicer_system(table: Table) -> str | None:
    stated = re.search(r"(?im)^#\s*CoordinateSystem\s*=\s*(\w+)", "\n".join(table.titles))
    return _SLICER_SYSTEMS.get(stated[1], stated[1].upper()) if stated else None


def _without_margins(rows: list[Row], columns: tuple[str, ...], findings: list[Finding]) -> tuple[Row, ...]:
    """Drop a row of units below the header, and a total at the end. A mean is kept as a point."""
    if (
        rows
        and all(rows[0].cells[column] for column in columns)
        and not any(map(_axis, rows[0].cells.values()))
    ):
        del rows[0]
    if rows and simplified(next(iter(rows[-1].cells.values()))) in ("total", "sum"):
        findings.append(Finding("warning", f"{rows.pop().place} was taken for a total, not a point."))
    return tuple(rows)


def _is_axis(column: str) -> bool:
    return _axis(column) in set("".join(_AXES))


def _axis(column: str) -> str:
    return simplified(column).removesuffix("mm")
