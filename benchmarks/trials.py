"""What the trials of the papers' methods share: real images as series, and figures with their spread."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.io.images.scans import read_scan
from atlas.registration.scan import only
from atlas.series.alignment import align_visits
from atlas.series.model import Series


def real_series(rows: Sequence[dict], resolution: float) -> tuple[Series, list[Image]]:
    """Rows of a cohort table as `atlas series` aligns them, and their labels. Without ages, a step apart."""
    channel = "T2w" if "T2w" in rows[0] else "T1w"
    scans = [read_scan({channel: row[channel]}, row.get("mask"), {"dseg": row["dseg"]}) for row in rows]
    images = [only(scan, [channel]) for scan in scans]
    space = align_visits(images, resolution)
    series = space.series(images, [float(row.get("age", n)) for n, row in enumerate(rows)], (1.0,))
    labels = [
        resample(scan.labels["dseg"], series.grid, Transform(matrix), "nearest")
        for scan, matrix in zip(scans, space.affines, strict=True)
    ]
    return series, labels


def visits(series: Series, chosen: slice) -> Series:
    coverage = series.coverage and series.coverage[chosen]
    return replace(series, images=series.images[chosen], times=series.times[chosen], coverage=coverage)


def spread(values: ArrayLike, digits: int = 3) -> str:
    """The mean ± the standard deviation."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1):.{digits}f}"


def lower(values: ArrayLike, others: ArrayLike) -> str:
    """In how many of the paired cases `values` is the lower."""
    return f"{np.less(values, others).sum()} of {np.size(values)}"


def change(values: ArrayLike, others: ArrayLike) -> str:
    """The paired change from `others` to `values` in percent, and how often it is a fall."""
    percent = 100 * (np.divide(values, others) - 1)
    return f"{percent.mean():+.1f} ± {percent.std(ddof=1):.1f}% ({lower(values, others)})"
