"""A scan as every registration takes it: normalised and cropped, but still in its original voxels."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box, resample
from atlas.ops import filters, sampling
from atlas.registration.intensity import normalise
from atlas.registration.pair import FOREGROUND

MARGIN = 4  # voxels kept around the anatomy


class EmptyImage(ValueError):
    """An image shows no anatomy. The arguments are its name and the cause."""


@dataclass(frozen=True, eq=False)
class Channel:
    """`image` is (original − offset) / level, cropped from the field of view `view`."""

    image: Image
    view: Grid
    offset: float
    level: float
    stripped: bool  # whether everything outside the brain was set to 0

    def covers(self, points: torch.Tensor) -> torch.Tensor:
        """1 where voxel positions in `image` lie within the field of view, otherwise 0."""
        corner = (self.image.grid.inverse @ self.view.affine)[:3, 3].round()
        return sampling.inside(points, self.view.shape, corner)


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """What a scan lacks is left out. Each image has its own grid."""

    channels: dict[str, Channel]
    mask: Image  # 1 in the brain: the scan's own mask, or else its foreground
    labels: dict[str, Image]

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

    def driver(self) -> Image:
        """Every channel and label set, as the channels (X, Y, Z, C) of one image."""
        return stacked([*(c.image for c in self.channels.values()), *map(label_code, self.labels.values())])

    def to(self, device: torch.device) -> "PreparedScan":
        def there(image: Image) -> Image:
            return Image(image.data.to(device), image.grid)

        channels = {name: replace(c, image=there(c.image)) for name, c in self.channels.items()}
        return PreparedScan(channels, there(self.mask), {n: there(i) for n, i in self.labels.items()})

    def moved(self, matrix: np.ndarray) -> "PreparedScan":
        """The same voxels, carried through a 4×4 world map."""

        def there(image: Image) -> Image:
            return Image(image.data, image.grid.moved(matrix))

        channels = {
            n: replace(c, image=there(c.image), view=c.view.moved(matrix)) for n, c in self.channels.items()
        }
        return PreparedScan(channels, there(self.mask), {n: there(i) for n, i in self.labels.items()})


def prepare(
    images: Mapping[str, Image], mask: Image | None = None, labels: Mapping[str, Image] | None = None
) -> PreparedScan:
    """A scan from its images on the CPU. Without a mask, the first image's foreground stands in for it."""
    channels, foregrounds = {}, []
    for name, image in images.items():
        result = normalise(_patched(image.numpy()), None if mask is None else mask_on(mask, image.grid))
        if not result.foreground.any():
            raise EmptyImage(
                name, "it does not overlap its mask" if mask else "nothing stands out from its background"
            )
        foregrounds.append(foreground := Image.of(result.foreground, image.grid))
        normalised = cropped(Image.of(result.data, image.grid), foreground)
        channels[name] = Channel(normalised, image.grid, result.offset, result.level, result.stripped)
    maps = {name: cropped(image, image) for name, image in (labels or {}).items()}
    return PreparedScan(channels, cropped(foregrounds[0], foregrounds[0]), maps)


def only(scan: PreparedScan, columns: Iterable[str], label_sets: Collection[str] = ()) -> PreparedScan:
    """The scan with just these channels and label sets, in this order. It touches nothing else of it."""
    channels = {name: scan.channels[name] for name in columns if name not in label_sets}
    return PreparedScan(
        channels, scan.mask, {name: scan.labels[name] for name in columns if name in label_sets}
    )


def mask_on(mask: Image, grid: Grid) -> np.ndarray:
    """A mask as booleans on any grid."""
    return (mask if mask.grid.matches(grid) else resample(mask, grid)).numpy() >= 0.5


def cropped(image: Image, content: Image) -> Image:
    """The part of `image` around the non-zero voxels of `content`, which lies on the same grid."""
    first, last = bounding_box(content.data != 0)
    first, stop = np.maximum(first - MARGIN, 0), np.minimum(last + MARGIN + 1, image.grid.shape)
    data = image.data[tuple(map(slice, first, stop))].contiguous()
    return Image(data, image.grid.region(first, stop - first))


def label_code(labels: Image) -> Image:
    """A label map as an image that can drive registration: each label a grey of its own."""
    greys = 0.4 + 1.2 * (labels.data.double() * 0.6180339887 % 1).float()
    return Image(greys * (labels.data != 0), labels.grid)


def stacked(images: Sequence[Image]) -> Image:
    """Images as the channels (X, Y, Z, C) of one, on the grid of the first."""
    grid = images[0].grid
    layers = [image if image.grid.matches(grid) else resample(image, grid) for image in images]
    return Image(torch.cat([layer.data.reshape(*grid.shape, -1) for layer in layers], -1), grid)


def _patched(array: np.ndarray) -> np.ndarray:
    """Stray voxels that are not finite take the mean of their neighbours; whole regions stay as they are."""
    finite = np.isfinite(array)
    if finite.all():
        return array
    share = filters.window_mean(torch.from_numpy(finite).float(), 1)
    mean = filters.window_mean(torch.from_numpy(np.where(finite, array, 0)), 1) / share
    return np.where(finite | (share < 0.75).numpy(), array, mean.numpy())
