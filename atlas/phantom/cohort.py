"""A cohort of phantom scans on disk, with the truth about each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlas.io.images.volumes import write_image
from atlas.io.text.table import write_table
from atlas.phantom.anatomy import TISSUES, label_names
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around, render


@dataclass(frozen=True)
class PhantomCohort:
    table: Path
    brains: dict[str, Brain]  # by scan ID, in the order of the table

    def path(self, id: str, column: str = "T2w") -> Path:
        return self.table.parent / "scans" / f"{id}_{column}.nii.gz"


def write_cohort(
    folder: Path | str,
    ages: Sequence[float],
    *,
    voxel_size: float | Sequence[float] | Callable[[float], float] = 3.5,
    shape: tuple[int, int, int] | None = None,
    oblique: bool = False,
    channels: Sequence[str] = ("T2w",),
    labels: int = len(TISSUES),
    variation: float = 1.0,
    sulci: float = 0.0,
    pose: float = 1.0,
    bias: float = 0.05,
    noise: float = 0.02,
    partial_volume: bool = True,
    with_ages: bool = True,
    seed: int = 0,
) -> PhantomCohort:
    """Write one scan for each age, with `cohort.tsv` and `labels.tsv`.

    `voxel_size` is in mm, or a function of the age. `oblique` turns each scan's grid at random. `pose`
    scales random turns (7° about each axis) and shifts (5 mm). The rest are those of `Brain` and `render`.
    """
    cohort = PhantomCohort(Path(folder) / "cohort.tsv", {})
    (Path(folder) / "scans").mkdir(parents=True, exist_ok=True)
    columns = [*channels, "mask", "dseg"]
    rows = []
    for number, age in enumerate(ages, 1):
        random = np.random.default_rng([seed, number])
        own_seed, id = int(random.integers(2**31)), f"phantom{number:03}"
        brain = Brain(float(age), variation, own_seed, random_pose(random, pose), sulci=sulci)
        cohort.brains[id] = brain
        axes = random_pose(random, 3.0)[:3, :3] if oblique else None
        grid = grid_around(
            brain, voxel_size(age) if callable(voxel_size) else voxel_size, axes=axes, shape=shape
        )
        scan = render(
            brain,
            grid,
            channels=channels,
            labels=labels,
            partial_volume=partial_volume,
            bias=bias,
            noise=noise,
            seed=own_seed,
        )
        volumes = {name: np.rint(image).astype(np.int16) for name, image in scan.images.items()}
        for column, volume in (volumes | {"mask": scan.mask, "dseg": scan.labels}).items():
            write_image(cohort.path(id, column), volume, grid)
        files = [cohort.path(id, column).relative_to(folder).as_posix() for column in columns]
        rows.append([id, *[float(age)] * with_ages, *files])
    write_table(Path(folder) / "labels.tsv", ["index", "name"], label_names(labels).items())
    write_table(cohort.table, ["id", *["age"] * with_ages, *columns], rows)
    return cohort


def random_pose(random: np.random.Generator, amount: float = 1.0) -> np.ndarray:
    """A rigid 4×4 map, whose turns and shifts have deviations of `amount` times 7° and 5 mm on each axis."""
    skew = np.cross(np.eye(3), random.normal(0, np.radians(7), 3) * amount / 2)
    pose = np.eye(4)
    pose[:3, :3] = np.linalg.solve(np.eye(3) - skew, np.eye(3) + skew)  # Cayley's transform
    pose[:3, 3] = random.normal(0, 5, 3) * amount
    return pose
