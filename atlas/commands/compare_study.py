"""What `compare` reads: the tables and maps of a build, or of a table of scans that was registered."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from atlas.analysis.groups.space import Space, warped_channel
from atlas.errors import InputError
from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.io.cohort.age_columns import is_age
from atlas.io.images.volumes import read_image
from atlas.io.text.ages import parse_number
from atlas.io.text.strings import find_name, listing
from atlas.io.text.table import Table, is_blank, read_table
from atlas.io.transforms.itk import read_field
from atlas.pipeline.work.finished import Finished
from atlas.release.reader import Release

Row = dict[str, str]
Structure = tuple[str, int | None]  # its label set and index


@dataclass(frozen=True, eq=False)
class Study:
    folder: Path
    release: Release
    scans: list[Row]
    finished: Finished | None  # None for registered scans
    age_columns: list[str]  # if the atlas has no ages. The only one is copied to `age`

    @classmethod
    def open(cls, folder: Path, release: Path | str | None, table: Path | None) -> Self:
        """`release` says where the atlas of registered scans lies now. `table` adds columns."""
        if (folder / "results.tsv").is_file():
            scans, finished = sorted(_rows(folder / "results.tsv"), key=lambda scan: scan["id"]), None
            opened = _release_of(folder, scans, release)
        elif (folder / "work").is_dir():
            finished, opened = Finished.open(folder), Release.open(folder)
            scans, members = _rows(folder / "scans.tsv"), {scan.id for scan in finished.cohort.scans}
            if strange := [s["id"] for s in scans if s["id"] not in members and not is_set(s, "left_out")]:
                raise InputError(
                    f"{folder / 'scans.tsv'} has scans that the build lacks: {listing(strange)}."
                )
        else:
            raise InputError(
                f"{folder} is neither a build with its `work` folder, nor the results of `atlas register` on "
                "a table. A release alone holds nothing about single scans."
            )
        scans, ages = _joined(scans, table) if table else scans, []
        if all(is_blank(scan["age"]) for scan in scans):  # an atlas without ages may be of scans with them
            ages = [name for name in scans[0] if name != "age" and is_age(name.removeprefix("cohort_"))]
            if len(ages) == 1:
                scans = [scan | {"age": scan[ages[0]]} for scan in scans]
        return cls(folder, opened, scans, finished, ages)

    def measures(
        self, scans: Sequence[Row], structures: Sequence[Structure], channel: str | None
    ) -> np.ndarray:
        """Volumes, or a channel's means (scans, structures). NaN where one is missing or partial."""
        if not structures:
            return np.zeros((len(scans), 0))
        rows = self._volumes if channel is None else _rows(self.folder / "means.tsv")
        found = {
            (row["id"], row["label_set"], parse_number(row["index"])): parse_number(
                row["mean" if channel else "volume_ml"]
            )
            for row in rows
            if not is_set(row, "partial") and (channel is None or row["channel"] == channel)
        }
        return np.array([[found.get((scan["id"], *key)) for key in structures] for scan in scans], float)

    def has_channel(self, scan: Row, channel: str) -> bool:
        if self.finished:
            return channel in self._members[scan["id"]][1]
        return (self.folder / scan["folder"] / f"warped-{channel}.nii.gz").is_file()

    def map_reader(self, space: Space, channel: str | None) -> Callable[[Row], Tensor]:
        """A scan's channel, or else the log-Jacobian of its whole transform to the space. NaN is unknown.

        That includes growth and the affine part. What is left against the template of the scan's own age
        would lack any part of a group's effect that this template has absorbed.
        """
        finished, grid, age = self.finished, space.grid, space.blend.age
        growth = finished.growth.with_cache() if finished else self.release.growth

        def member(scan: Row) -> Tensor:
            assert finished
            number = self._members[scan["id"]][0]
            place, prepared = finished.placement(number, age), finished.prepared(number)
            shape = place.coarse_deformation(growth, age)
            forward = Transform(place.affine, shape, np.linalg.inv(growth.size(age)))
            if channel:
                return warped_channel(prepared, channel, grid, forward)
            return space.log_jacobian(forward, prepared.known_on(grid, forward) > 0)

        def registered(scan: Row) -> Tensor:
            folder, own_age = self.folder / scan["folder"], _result(self.folder, scan)["atlas_age"]
            grown = growth.transform(age, age if own_age is None else own_age)

            def carried(values: np.ndarray, own: Grid) -> Tensor:
                return resample(Image.of(values, own), grid, grown).data

            if channel:
                values, own = read_image(folder / f"warped-{channel}.nii.gz")
                share = carried(np.isfinite(values), own)
                return torch.where(share >= 0.5, carried(np.nan_to_num(values), own) / share, torch.nan)
            vectors, own = read_field(_existing(folder / "to-atlas.nii.gz"))
            if not own.matches(self.release.model.grid):
                raise InputError(f"Scan {scan['id']} was not registered to the atlas {self.release.root}.")
            whole = field.compose(Field(torch.from_numpy(vectors), own), grown.dense(grid))
            known = carried(*read_image(_existing(folder / "known.nii.gz"))) >= 0.5
            return space.log_jacobian(Transform(displacement=whole), known)

        return member if finished else registered

    @cached_property
    def _volumes(self) -> list[Row]:
        return _rows(self.folder / "volumes.tsv")

    @cached_property
    def _members(self) -> dict[str, tuple[int, set[str]]]:
        """The number and the channels of each scan of a build."""
        assert self.finished
        return {scan.id: (n, set(scan.images)) for n, scan in enumerate(self.finished.cohort.scans)}


def is_set(row: Row, column: str) -> bool:
    return row.get(column, "").lower() == "true"


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"{path} is missing. Run the command that wrote this folder again, in this version.")
    return path


def _table(path: Path) -> Table:
    table = read_table(path, lambda name: name.lower() in ("id", "subject"))
    if table.problems:
        raise InputError(*table.problems)
    return table


def _rows(path: Path) -> list[Row]:
    return [row.cells for row in _table(_existing(path)).rows]


def _result(folder: Path, scan: Row) -> dict[str, Any]:
    return json.loads(_existing(folder / scan["folder"] / "result.json").read_bytes())


def _release_of(folder: Path, scans: Sequence[Row], given: Path | str | None) -> Release:
    if not scans:
        raise InputError(f"No scan of {folder / 'results.tsv'} was registered.")
    name = _result(folder, scans[0])["atlas"]
    origin = json.loads(_existing(folder / "origin.json").read_bytes())
    path = given or origin["release"]
    if not given and not Path(path).is_dir():
        raise InputError(f"The atlas of these scans is no longer at {path}. Name it with --atlas.")
    release = Release.open(path)
    if release.fingerprint() != origin["fingerprint"]:
        raise InputError(
            f"These scans were registered to the atlas '{name}', and {path} is another or was built again. "
            "Name theirs with --atlas, or register them again."
        )
    return release


def _joined(scans: list[Row], path: Path) -> list[Row]:
    """Add a table's columns to the scans, by ID or else by subject. Its values replace those of the scans."""
    table = _table(path)
    keys = [(own, name) for own in ("id", "subject") if (name := find_name(own, table.header))]
    if not keys:
        raise InputError(f"{path} has no column `id` or `subject`, by which to match its rows to the scans.")
    (own, key), cells = keys[0], dict[str, Row]()
    names = {name: find_name(name, scans[0]) or name for name in table.header if name != key}
    names |= {name: f"cohort_{name}" for name, column in names.items() if column == "folder"}
    for row in table.rows:
        if cells.setdefault(row.cells[key], row.cells) != row.cells:
            raise InputError(f"{row.place}: the {own} '{row.cells[key]}' has another row. Keep one.")
    if not any(scan[own] in cells for scan in scans):
        raise InputError(
            f"No row of {path} has the {own} of a scan, such as {listing(s[own] for s in scans)}."
        )
    added = [
        {
            names[name]: cell
            for name, cell in cells.get(scan[own], {}).items()
            if name != key and not is_blank(cell)
        }
        for scan in scans
    ]
    return [dict.fromkeys(names.values(), "") | scan | more for scan, more in zip(scans, added, strict=True)]
