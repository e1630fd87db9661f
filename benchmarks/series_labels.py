"""How well each method of `atlas series` carries labels along fetal-sba, judged by SimpleITK.

python -m benchmarks.series_labels [--resolution MM] [METHOD...]
"""

import argparse
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np

import atlas
from atlas.geometry.transform import Transform
from atlas.io.images.scans import read_scan
from atlas.io.images.volumes import read_grid
from atlas.release.writer import write_transform
from atlas.series.alignment import align_visits
from benchmarks.scoring import (
    data_folder,
    dice,
    print_table,
    read_array,
    read_rows,
    regularity,
    resample_labels,
)

TABLE = "fetal-sba/cohort.tsv"


def links(rows: list[dict]) -> list[tuple[int, int]]:
    """Neighbours first, then the first scan with each later one."""
    return [*pairwise(range(len(rows))), *((0, later) for later in range(1, len(rows)))]


def field_file(folder: Path, a: dict, b: dict) -> Path:
    return folder / f"{a['id']}_to_{b['id']}.nii.gz"


def write_affines(rows: list[dict], folder: Path, resolution: float) -> None:
    """The alignment that every method starts from."""
    images = [read_scan({"T2w": row["T2w"]}, row["mask"]) for row in rows]
    affines = align_visits(images, resolution).affines
    for a, b in set(links(rows)):
        transform = Transform(affines[a] @ np.linalg.inv(affines[b]))
        write_transform(
            field_file(folder, rows[a], rows[b]), transform, read_grid(rows[b]["T2w"]), rounded=True
        )


def measure(method: str, resolution: float) -> tuple:
    rows, overlaps, folded = read_rows(TABLE), [], 0
    with tempfile.TemporaryDirectory() as name:
        folder, start = Path(name), time.process_time()
        if method == "affine":
            write_affines(rows, folder, resolution)
        else:
            atlas.time_series(
                data_folder() / TABLE, folder, method=method, settings={"resolution": resolution}
            )
        seconds = time.process_time() - start
        for a, b in links(rows):
            path, theirs = field_file(folder, rows[a], rows[b]), read_array(rows[b]["dseg"])
            overlaps.append(dice(resample_labels(rows[a]["dseg"], path), theirs))
            if method != "affine":
                folded = max(folded, regularity(path, theirs > 0).folded)
    steps = len(rows) - 1
    return method, np.mean(overlaps[:steps]), np.mean(overlaps[steps:]), overlaps[-1], folded, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("methods", nargs="*", default=["affine", "muster", "demons", "growth"])
    parser.add_argument("--resolution", type=float, default=1.6)
    options = parser.parse_args()
    header = ["Method", "Neighbours", "First to each", "First to last", "Most folded voxels", "CPU s"]
    print_table(header, (measure(method, options.resolution) for method in options.methods))
