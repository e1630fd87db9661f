"""Recognises results by their summaries, if their record is lost or an earlier version wrote none."""

import glob
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from atlas.errors import InputError
from atlas.io.files import file_stem
from atlas.io.text.table import read_table
from atlas.io.transforms.results import FIELDS
from atlas.release import layout

TABLE = "register TABLE"
_BUILD_TABLES = {
    "scans.tsv": ("left_out", "misfit"),
    "volumes.tsv": ("map_ml", "centile", "partial"),
    "means.tsv": ("channel", "centile", "partial"),
}


def recognise(folder: Path) -> tuple[str, dict[str, str | None]] | None:
    """Return the command that wrote into a folder, and the files that it may have written."""
    for command, files in _COMMANDS.items():
        with suppress(OSError, ValueError, LookupError, TypeError):  # the summary is absent, or not ours
            return command, dict.fromkeys(files(folder))
    return None


def scan_folders(folder: Path) -> list[str]:
    """The folders of the scans that an earlier `register` of a table lists, in any version."""
    try:
        rows = _rows(folder / "results.tsv", "id", "age_low", "poor_fit")
    except (OSError, InputError):
        return []
    names = [row.get("folder") or file_stem(row["id"]) for row in rows]
    return [name for name in names if name == Path(name).name != ".."]


def _build(folder: Path) -> Iterator[str]:
    if not any((folder / name).is_file() for name in ("work/build.json", f"release/{layout.MODEL_FILE}")):
        raise LookupError(folder)
    yield "report.html"
    for name, columns in _BUILD_TABLES.items():
        with suppress(InputError):
            _rows(folder / name, "id", *columns)
            yield name


def _register(folder: Path) -> Iterator[str]:
    _summary(folder / "result.json", "atlas", "poor_fit")
    label_sets = {row["label_set"] for row in _rows(folder / "volumes.tsv", "label_set")}
    yield from ("result.json", "report.html", "volumes.tsv", "mask.nii.gz", ".done", *FIELDS)
    yield from ("logjacobian.nii.gz", "logjacobian_z.nii.gz")
    yield from (f"desc-carried_{name}.nii.gz" for name in label_sets)
    yield from _label_files(folder, label_sets)


def _table(folder: Path) -> list[str]:
    _rows(folder / "results.tsv", "id", "age_low", "poor_fit")
    return ["results.tsv", "volumes.tsv", "report.html"]


def _pair(folder: Path) -> Iterator[str]:
    _summary(folder / "result.json", "method", "affine")
    yield from ("result.json", "forward.nii.gz", "inverse.nii.gz", "warped.nii.gz")
    with suppress(OSError):  # only the order of writing shows whether the run had labels
        times = [(folder / name).stat().st_mtime for name in ("forward.nii.gz", "dseg.nii.gz", "result.json")]
        yield from ["dseg.nii.gz"] * (times == sorted(times))


def _sample(folder: Path) -> Iterator[str]:
    summary = _summary(folder / "sample.json", "atlas", "channels", "label_sets")
    images = [
        *summary["channels"],
        "mask",
        "desc-brain_probseg",
        "desc-support_probseg",
        *["growth"] * (summary["to_age"] is not None),
    ]
    yield from ("sample.json", "volumes.tsv", *(f"{name}.nii.gz" for name in images))
    yield from _label_files(folder, summary["label_sets"])


def _series(folder: Path) -> list[str]:
    return ["series.json", *_summary(folder / "series.json", "visits", "files")["files"]]


def _export(folder: Path) -> Iterator[str]:
    for row in _rows(folder / "scans.tsv", "id", "prefix", "affine_log_jacobian"):
        yield from (f"{row['prefix']}_{name}" for name in (*FIELDS, "logjacobian.nii.gz"))
        yield from (path.name for path in folder.glob(f"{glob.escape(row['prefix'])}_warped-*.nii.gz"))
    yield "scans.tsv"


def _label_files(folder: Path, label_sets: Iterable[str]) -> Iterator[str]:
    for name in label_sets:
        if (folder / f"{name}.tsv").is_file():
            names = {int(row["index"]): row["name"] for row in _rows(folder / f"{name}.tsv", "index", "name")}
            given = {index: text for index, text in names.items() if text != f"label {index}"}
            yield from layout.label_files(name, layout.named_labels(list(names), given))


def _summary(path: Path, *keys: str) -> dict[str, Any]:
    summary = json.loads(path.read_bytes())
    if not all(key in summary for key in ("format_version", *keys)):
        raise LookupError(path)
    return summary


def _rows(path: Path, *columns: str) -> list[dict[str, str]]:
    table = read_table(path, columns.__contains__)
    if not set(columns) <= set(table.header):
        raise InputError(f"{path} is not a table of atlas.")
    return [row.cells for row in table.rows]


_COMMANDS: dict[str, Callable[[Path], Iterable[str]]] = {
    "build": _build,
    "register": _register,
    TABLE: _table,
    "pair": _pair,
    "sample": _sample,
    "series": _series,
    "export": _export,
}
