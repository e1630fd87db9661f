"""Priors and measures of serial LogDemons along fetal-sba at 1.6 mm: each scan against the one before."""

from collections.abc import Iterator

import numpy as np
import torch

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.io.scans import read_scan
from atlas.ops import filters
from atlas.registration.scan import only
from atlas.series import demons
from atlas.series.alignment import align_visits
from atlas.series.model import Series, SeriesSettings
from benchmarks.scoring import dice, print_table, read_rows

RESOLUTION = 1.6
CASES = [("rc", "none"), ("rc", "uniform"), ("rc", "adaptive"), ("ssd", "adaptive"), ("lncc", "adaptive")]


def load() -> tuple[Series, list[Image]]:
    rows = read_rows("fetal-sba/cohort.tsv")
    scans = [read_scan({"T2w": row["T2w"]}, row["mask"], {"dseg": row["dseg"]}) for row in rows]
    images = [only(scan, ["T2w"]) for scan in scans]
    alignment = align_visits(images, RESOLUTION)
    series = alignment.series(images, tuple(float(row["age"]) for row in rows), (1.0,))
    labels = [
        resample(scan.labels["dseg"], series.grid, Transform(matrix), "nearest")
        for scan, matrix in zip(scans, alignment.affines, strict=True)
    ]
    return series, labels


def scores(series: Series, labels: list[Image], steps: list[Field]) -> Iterator[tuple[float, ...]]:
    """Per step, in the brain: the root mean square difference, mean |∇ det| per voxel, and Dice."""
    for k, step in enumerate(steps):
        back, brain = field.exp(step.on(series.grid), -1), labels[k + 1].data > 0
        expected = resample(Image(series.images[k], series.grid), series.grid, Transform(displacement=back))
        slope = torch.stack([filters.derivative(field.jacobian(back), axis) for axis in range(3)]).norm(dim=0)
        carried = resample(labels[k], series.grid, Transform(displacement=back), "nearest")
        error = (expected.data - series.images[k + 1])[brain].square().mean().sqrt()
        yield float(error), float(slope[brain].mean()), dice(carried.numpy(), labels[k + 1].numpy())


def main() -> None:
    series, labels = load()

    def row(similarity: str, prior: str) -> list[object]:
        steps = demons.estimate(series, SeriesSettings("demons", similarity, prior=prior)).steps
        return [similarity, prior, *np.mean(list(scores(series, labels, steps)), 0)]

    print_table(("Measure", "Prior", "Error", "Roughness", "Dice"), (row(*case) for case in CASES))


if __name__ == "__main__":
    main()
