"""The first stage: read each scan once, and note what later stages must know about it."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch

from atlas.errors import InputError
from atlas.execution.tasks import InputFile, Task
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.groupwise.scan import Channel, PreparedScan, cropped, label_code, prepare_channel, stacked
from atlas.io.cohort import Scan
from atlas.io.headers import open_image
from atlas.io.images import Source, canonical, read_image, read_labels, read_mask
from atlas.pipeline import records
from atlas.registration.affine import COARSE, Moments

_DIRECTIONS = np.array([d for d in product((-2, -1, 0, 1, 2), repeat=3) if d > (0, 0, 0) and 2 in np.abs(d)])


def prepare_task(scan: Scan, driver: str) -> Task:
    images = {name: InputFile(scan.images[name]) for name in sorted(scan.images, key=lambda n: n != driver)}
    labels = {name: InputFile(path) for name, path in scan.labels.items()}
    mask = InputFile(scan.mask) if scan.mask else None
    return Task(
        _prepare, images, mask, labels, scan.background, stage="Reading scans", label=f"scan {scan.id}"
    )


def prepare_scan(
    images: Mapping[str, Source],
    mask: Source | None = None,
    labels: Mapping[str, Source] | None = None,
    background: Mapping[str, Sequence[int]] | None = None,
) -> PreparedScan:
    """A scan on the CPU. Without a mask, the first image's foreground stands in for it.

    `background` lists, by label set, the values to read as 0.
    """
    brain = None if mask is None else Image.of(*canonical(*read_mask(mask)))
    channels, foregrounds = {}, []
    for name, source in images.items():
        array, grid = canonical(*read_image(source))
        channels[name], foreground = prepare_channel(
            array, grid, None if brain is None else _mask_on(brain, grid)
        )
        if not foreground.data.any():
            cause = (
                "nothing stands out from its background" if brain is None else "it does not overlap its mask"
            )
            raise InputError(f"The {name} image {open_image(source).name} cannot be used: {cause}.")
        foregrounds.append(foreground)
    maps = {
        name: _labels(source, (background or {}).get(name, ())) for name, source in (labels or {}).items()
    }
    return PreparedScan(channels, foregrounds[0], maps)


def driving_image(scan: PreparedScan, drivers: Iterable[str]) -> Image:
    """The columns that drive registration, as the channels (X, Y, Z, C) of one image."""
    return stacked(
        [scan.channels[n].image if n in scan.channels else label_code(scan.labels[n]) for n in drivers]
    )


def stored_driver(record: records.Record, drivers: Sequence[str]) -> Channel:
    """The same from a stored scan, reading no more than it needs, with the first column's field of view."""
    first = records.channel(record, drivers[0])
    others = [
        records.channel(record, n).image
        if n in record["channels"]
        else label_code(records.image(record, f"labels.{n}"))
        for n in drivers[1:]
    ]
    return Channel(stacked([first.image, *others]), first.view, first.offset, first.level, first.stripped)


def _mask_on(mask: Image, grid: Grid) -> np.ndarray:
    return (mask if mask.grid.matches(grid) else resample(mask, grid)).numpy() >= 0.5


def _labels(source: Source, background: Sequence[int]) -> Image:
    array, grid = canonical(*read_labels(source))
    labels = Image.of(np.where(np.isin(array, background), 0, array) if background else array, grid)
    return cropped(labels, labels)


def _prepare(images: Any, mask: Any, labels: Any, background: Any) -> dict[str, Any]:
    scan = prepare_scan(images, mask, labels, background)
    driver = next(iter(scan.channels.values())).image
    radius = Moments.of(driver).radius
    small = driver
    while small.grid.voxel_size * 2 <= 1.1 * COARSE[0] * radius:
        small = small.reduced()
    brain_volume = float(scan.mask.data.sum(dtype=torch.float64)) * scan.mask.grid.voxel_volume
    tissue = {name: _tissue(channel.image, scan.mask) for name, channel in scan.channels.items()}
    facts = {
        "brain_volume": brain_volume,
        "label_volumes": {name: _volumes(image) for name, image in scan.labels.items()},
        "intensities": {name: [values.mean(), values.std()] for name, values in tissue.items()},
        "signature": [*np.percentile(next(iter(tissue.values())), [10, 30, 50, 70, 90]), np.log(radius)],
        "outline": _outline(scan.mask).tolist(),
    }
    return records.pack_scan(scan) | records.pack_image("small", small) | facts


def _tissue(image: Image, mask: Image) -> np.ndarray:
    """A sample of the values in the brain."""
    values = image.numpy()[_mask_on(mask, image.grid)]
    return values[:: max(1, values.size // 50_000) | 1].astype(float) if values.size else np.ones(1)


def _volumes(labels: Image) -> list[tuple[int, float]]:
    values, counts = np.unique(labels.numpy()[labels.numpy() != 0], return_counts=True)
    return [(int(v), float(n * labels.grid.voxel_volume)) for v, n in zip(values, counts, strict=True)]


def _outline(mask: Image) -> np.ndarray:
    """The brain's outermost points in about a hundred directions, in mm."""
    inside = mask.numpy() > 0
    i, j = np.nonzero(inside.any(2))
    ends = inside.argmax(2)[i, j], inside.shape[2] - 1 - inside[..., ::-1].argmax(2)[i, j]
    points = mask.grid.world(np.concatenate([np.column_stack([i, j, k]) for k in ends]))
    reach = _DIRECTIONS @ points.T
    return points[np.unique([reach.argmin(1), reach.argmax(1)])]
