"""A scan as every registration takes it: normalised and cropped, but still in its original voxels."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.ops import sampling
from atlas.registration.pair import FOREGROUND


@dataclass(frozen=True, eq=False)
class Channel:
    """`image` is (original − offset) / level, cropped from the field of view `view`.

    A voxel is anatomy, known background, or unknown. Unknown voxels lie beyond `view` or under `unknown`.
    They hold made-up values, pull on nothing and enter no mean.
    """

    image: Image
    view: Grid
    offset: float
    level: float
    stripped: bool  # whether everything outside the brain was set to 0
    unknown: Image | None = None  # 1 or 0, on the grid of `image`

    def covers(self, points: Tensor) -> Tensor:
        """1 where the channel is known at voxel positions in `image`, otherwise 0."""
        corner = (self.image.grid.inverse @ self.view.affine)[:3, 3].round()
        seen = sampling.inside(points, self.view.shape, corner)
        return seen if self.unknown is None else seen * (sampling.linear(self.unknown.data, points) < 0.25)


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """What a scan lacks is left out. Each image has its own grid."""

    channels: dict[str, Channel]
    mask: Image  # 1 in the brain: the scan's own mask, or else its foreground
    labels: dict[str, Image]
    is_head: bool = False  # whether it has no mask and is not stripped, so that `mask` holds more than brain
    notes: tuple[str, ...] = ()  # what was mended, as sentences for the user

    @classmethod
    def of(cls, image: Image) -> Self:
        """An image that is normalised already, such as a template. It may have several channels."""
        brain = image.data.reshape(*image.grid.shape, -1)[..., 0].abs() > FOREGROUND
        return cls({"": Channel(image, image.grid, 0.0, 1.0, False)}, Image(brain.float(), image.grid), {})

    @property
    def first(self) -> Channel:
        """The channel that leads: it decides the pose, and its field of view is the scan's."""
        return next(iter(self.channels.values()))

    @property
    def image(self) -> Image:
        return self.first.image

    @property
    def unknown(self) -> Image | None:
        return self.first.unknown

    def coverage(self, points: Tensor) -> Tensor:
        """1 where the scan is known at voxel positions in `image`, otherwise 0."""
        return self.first.covers(points)

    def noting(self, note: str) -> "PreparedScan":
        return replace(self, notes=(*self.notes, note))

    def driver(self) -> Image:
        """Every channel and label set, as the channels (X, Y, Z, C) of one image."""
        return stacked([*(c.image for c in self.channels.values()), *map(label_code, self.labels.values())])

    def to(self, device: torch.device) -> "PreparedScan":
        return self._with_each(lambda image: Image(image.data.to(device), image.grid))

    def moved(self, matrix: np.ndarray) -> "PreparedScan":
        """The same voxels, carried through a 4×4 world map."""
        scan = self._with_each(lambda image: Image(image.data, image.grid.moved(matrix)))
        return replace(
            scan, channels={n: replace(c, view=c.view.moved(matrix)) for n, c in scan.channels.items()}
        )

    def _with_each(self, change: Callable[[Image], Image]) -> "PreparedScan":
        channels = {
            name: replace(c, image=change(c.image), unknown=c.unknown and change(c.unknown))
            for name, c in self.channels.items()
        }
        labels = {name: change(image) for name, image in self.labels.items()}
        return replace(self, channels=channels, mask=change(self.mask), labels=labels)


def only(scan: PreparedScan, columns: Iterable[str], label_sets: Collection[str] = ()) -> PreparedScan:
    """The scan with just these channels and label sets, in this order. It touches nothing else of it."""
    channels = {name: scan.channels[name] for name in columns if name not in label_sets}
    labels = {name: scan.labels[name] for name in columns if name in label_sets}
    return PreparedScan(channels, scan.mask, labels, scan.is_head, scan.notes)


def mask_on(mask: Image, grid: Grid) -> np.ndarray:
    """A mask as booleans on any grid."""
    return (mask if mask.grid.matches(grid) else resample(mask, grid)).numpy() >= 0.5


def label_code(labels: Image) -> Image:
    """A label map as an image that can drive registration: each label a grey of its own."""
    greys = 0.4 + 1.2 * (labels.data.double() * 0.6180339887 % 1).float()
    return Image(greys * (labels.data != 0), labels.grid)


def stacked(images: Sequence[Image]) -> Image:
    """Images as the channels (X, Y, Z, C) of one, on the grid of the first."""
    grid = images[0].grid
    layers = [image if image.grid.matches(grid) else resample(image, grid) for image in images]
    return Image(torch.cat([layer.data.reshape(*grid.shape, -1) for layer in layers], -1), grid)
