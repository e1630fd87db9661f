"""A cohort: the scans, their ages and their files."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Scan:
    """One row of a cohort table. Paths are absolute, and a file the scan lacks has no entry."""

    id: str
    age: float | None
    images: dict[str, Path]
    mask: Path | None = None
    labels: dict[str, Path] = field(default_factory=dict)  # by column: "dseg", "dseg_NAME"
    subject: str | None = None
    weight: float = 1.0
    metadata: dict[str, str] = field(default_factory=dict)
    background: dict[str, tuple[int, ...]] = field(default_factory=dict)  # labels to read as 0, by column
    ignore: Path | None = None  # a mask of the voxels to leave out

    @property
    def files(self) -> dict[str, Path]:
        """Every file, by column."""
        masks = {"mask": self.mask, "ignore": self.ignore}
        return {**self.images, **{name: path for name, path in masks.items() if path}, **self.labels}


@dataclass(frozen=True)
class Cohort:
    """The scans in the table's order, with the names of its image and label columns."""

    scans: tuple[Scan, ...]
    channels: tuple[str, ...]
    label_sets: tuple[str, ...]
    label_names: dict[str, dict[int, str]] = field(default_factory=dict)  # by label set, where known
    age_unit: str = "weeks"

    def label_maps(self, label_set: str) -> list[Path]:
        return [scan.labels[label_set] for scan in self.scans if label_set in scan.labels]
