"""Tables of points."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlas.errors import InputError
from atlas.io.ages import parse_number
from atlas.io.table import Table, read_table, write_table
from atlas.io.text import simplified

ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")

_LPS = np.array([-1.0, -1.0, 1.0])
_AXES = ("xyz", "ras", "lps")  # the last two are how 3D Slicer names its columns


@dataclass(frozen=True)
class Points:
    positions: np.ndarray  # (N, 3) in RAS mm
    table: Table
    columns: tuple[str, ...]  # of the three coordinates
    is_lps: bool  # in the file


def read_points(path: Path, lps: bool = False) -> Points:
    """Columns `x`, `y`, `z` are RAS, or LPS with `lps`. Columns `r`, `a`, `s` or `l`, `p`, `s` say which."""
    table = read_table(path, lambda column: _axis(column) in set("".join(_AXES)))
    names = {_axis(column): column for column in table.header}
    axes = next((axes for axes in _AXES if set(axes) <= set(names)), None)
    if axes is None:
        raise InputError(
            f"{path} needs a header with the columns x, y and z; it has: {', '.join(table.header)}."
        )
    if axes == "ras" and lps:
        raise InputError(f"{path} has the columns r, a and s. Leave out --lps.")
    columns = tuple(names[axis] for axis in axes)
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
    return Points(values * _LPS if is_lps else values, table, columns, is_lps)


def write_points(path: Path, points: Points, positions: np.ndarray) -> None:
    """The same table in the same convention, with new positions (RAS). Commas in .csv, otherwise tabs."""
    values = positions * _LPS if points.is_lps else positions
    rows = (
        (row.cells | {column: f"{value:.5f}" for column, value in zip(points.columns, point, strict=True)})
        for row, point in zip(points.table.rows, values, strict=True)
    )
    separator = "," if path.suffix.lower() == ".csv" else "\t"
    write_table(path, points.table.header, (list(row.values()) for row in rows), separator)


def _axis(column: str) -> str:
    return simplified(column).removesuffix("mm")
