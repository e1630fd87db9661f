"""The columns and rows of the tables of volumes and means: an atlas's norms, and the scores of scans."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.norms.volumes import CENTILES, expectations
from atlas.analysis.norms.z_scores import Score
from atlas.io.cohort.model import Scan
from atlas.io.text.ages import parse_number
from atlas.io.text.table import is_blank, write_table

Row = tuple[Any, ...]

VOLUMES, MEANS = "volumes.tsv", "means.tsv"
_STRUCTURE = ("label_set", "index", "name")
_SUMMARY = ("mean", "sd", *(f"p{centile}" for centile in CENTILES))
NORM_COLUMNS = (*_STRUCTURE, *(f"{name}_ml" for name in _SUMMARY))
MEAN_NORM_COLUMNS = ("channel", *_STRUCTURE, *_SUMMARY)
VOLUME_COLUMNS = (*_STRUCTURE, "volume_ml", "mean_ml", "sd_ml", "z", "map_ml", "centile", "partial", "note")
MEAN_COLUMNS = ("channel", *_STRUCTURE, "mean", "z", "centile", "partial", "note")


def millilitres(*volumes: float | None) -> tuple[str | None, ...]:
    """Format volumes in mm³ as table cells in mL."""
    return _cells(*(volume and volume / 1000 for volume in volumes))


def norm_rows(model: Model, age: float, setting: Setting, channel: str | None = None) -> list[Row]:
    """A row of `NORM_COLUMNS` for each structure at this age, or of `MEAN_NORM_COLUMNS` for a channel."""
    present = (*["mask"] * (model.anatomy != "region"), *model.label_sets_at(age))
    lead, cells = ((channel,), _cells) if channel else ((), millilitres)
    norms = expectations(model, age, setting, channel=channel)
    return [
        (
            *lead,
            *structure,
            *cells(*([*norm.moments(), *norm.centiles()] if norm else [None] * len(_SUMMARY))),
        )
        for structure, norm in zip(model.structures, norms, strict=True)
        if structure[0] in present
    ]


def _mean_norm_rows(model: Model, age: float, setting: Setting) -> list[Row]:
    """The rows of every quantitative channel that the atlas has at this age."""
    names = [name for name in model.channels_at(age) if name in model.quantitative]
    return [row for name in names for row in norm_rows(model, age, setting, name)]


def norm_tables(
    model: Model,
) -> dict[str, tuple[Sequence[str], Callable[[Model, float, Setting], list[Row]]]]:
    """The atlas's tables of norms, by file name: their columns, and what gives their rows at one age."""
    means = {MEANS: (MEAN_NORM_COLUMNS, _mean_norm_rows)} if any(k.brain_means for k in model.knots) else {}
    return {VOLUMES: (NORM_COLUMNS, norm_rows), **means}


def volume_rows(volumes: Iterable[Score]) -> Iterator[Row]:
    """Rows of `VOLUME_COLUMNS`."""
    for own in volumes:
        sizes = millilitres(own.value, *(own.norm.moments() if own.norm else (None, None)))
        rest = own.z, *millilitres(own.counted), own.centile, own.partial, own.reason
        yield own.label_set, own.index, own.name, *sizes, *rest


def mean_rows(means: Mapping[str, Iterable[Score]]) -> Iterator[Row]:
    """Rows of `MEAN_COLUMNS`."""
    for channel, scores in means.items():
        for own in scores:
            rest = own.z, own.centile, own.partial, own.reason
            yield channel, own.label_set, own.index, own.name, *_cells(own.value), *rest


def write_by_scan(path: Path, columns: Sequence[str], rows: Sequence[tuple[Scan, Iterable[Row]]]) -> None:
    """Write each scan's rows after its `id`, and before what else the cohort's table says of it.

    A column of the cohort whose name is taken gets `cohort_` before it.
    """
    scans = [scan for scan, _ in rows]
    known: dict[str, list] = {"age": [s.age for s in scans], "subject": [s.subject for s in scans]}
    others = {name: cells for name, cells in known.items() if name not in columns}
    for name in dict.fromkeys(name for scan in scans for name in scan.metadata):
        cells = _plain([scan.metadata.get(name, "") for scan in scans])
        while name in ("id", *columns, *others):
            name = f"cohort_{name}"
        others[name] = cells
    lines = (
        (scan.id, *row, *(cells[n] for cells in others.values()))
        for n, (scan, own) in enumerate(rows)
        for row in own
    )
    write_table(path, ("id", *columns, *others), lines)


def _plain(cells: Sequence[str]) -> list[str | None]:
    """A column as pandas and R read it: with one word for no value, and with points in its numbers."""
    is_numeric = all(is_blank(cell) or parse_number(cell) is not None for cell in cells)
    return [None if is_blank(cell) else cell.replace(",", ".") if is_numeric else cell for cell in cells]


def _cells(*values: float | None) -> tuple[str | None, ...]:
    return tuple(None if value is None else f"{value:.5g}" for value in values)
