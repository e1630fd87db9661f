"""A scan as every registration takes it: normalised and cropped, but not resampled."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, by_slabs, resample
from atlas.geometry.transform import Transform
from atlas.ops import sampling
from atlas.registration.guides import Guides, smooth_map
from atlas.registration.pair import FOREGROUND

MARGIN = 4  # voxels kept around the anatomy
_ROUNDING = 1e-3  # of a value that was stored in half precision
UNSEEN = 1e-6  # the weight of an unknown voxel in a mean; not 0, to avoid holes where no scan is known


@dataclass(frozen=True, eq=False)
class Channel:
    """One image of a scan. `image` is (original − offset) / level, cropped from the field of view `view`.

    A voxel is anatomy, known background, or unknown. Unknown voxels lie beyond `view` or under `unknown`.
    They hold inpainted values, do not affect registration, and enter a mean only where no scan is known.
    `assumed` voxels hold the fluid that a tight mask cut off. They do affect registration, but enter a mean
    like unknown voxels.
    """

    image: Image
    view: Grid
    offset: float
    level: float
    stripped: bool  # whether everything outside the brain was set to 0
    unknown: Image | None = None  # 1 or 0, on the grid of `image`
    assumed: Image | None = None  # likewise
    keeps_units: bool = False  # as a quantitative image or a map of probabilities does

    def covers(self, points: Tensor) -> Tensor:
        """Return 1 at the voxel positions in `image` where the channel is known, otherwise 0 or `UNSEEN`."""
        corner = (self.image.grid.inverse @ self.view.affine)[:3, 3].round()
        seen = sampling.inside(points, self.view.shape, corner)
        for region, share in ((self.unknown, 0.25), (self.assumed, 0.5)):
            if region is not None:
                seen = seen * torch.where(sampling.linear(region.data, points) < share, 1, UNSEEN)
        return seen

    def reduced(self, factor: int) -> "Channel":
        """Smooth and downsample by `factor`."""
        return replace(self.with_each(lambda image: image.reduced(factor)), view=self.view.coarser(factor))

    def with_each(self, change: Callable[[Image], Image]) -> "Channel":
        unknown, assumed = (region and change(region) for region in (self.unknown, self.assumed))
        return replace(self, image=change(self.image), unknown=unknown, assumed=assumed)


@dataclass(frozen=True)
class Repair:
    key: str  # of the recipe's `[preprocess]` section
    note: str  # what was done, as a sentence for the user


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """A scan's channels, mask and label maps, each on its own grid. Columns that it lacks are left out."""

    channels: dict[str, Channel]
    mask: Image  # 1 in the brain: the scan's own mask, or else its foreground
    labels: dict[str, Image]
    is_head: bool = False  # whether it has no mask and is not stripped, so that `mask` holds more than brain
    repairs: tuple[Repair, ...] = ()
    guides: Guides = field(default_factory=dict)  # the labels that drive registration
    before: Image | None = None  # its first channel and mask (X, Y, Z, 2) before it was reconciled
    is_region: bool = False  # whether it is a crop or a slab, whose field of view is no outline
    motions: dict[str, np.ndarray] = field(default_factory=dict)  # by column: what aligned its file (4×4)

    @classmethod
    def of(cls, image: Image, unknown: Image | None = None) -> Self:
        """Wrap an image that is already normalised, such as a template. It may have several channels."""
        brain = image.data.reshape(*image.grid.shape, -1)[..., 0].abs().gt_(FOREGROUND)
        return cls({"": Channel(image, image.grid, 0.0, 1.0, False, unknown)}, Image(brain, image.grid), {})

    @property
    def first(self) -> Channel:
        """The first channel, which determines the pose and the scan's field of view."""
        return next(iter(self.channels.values()))

    @property
    def image(self) -> Image:
        return self.first.image

    @property
    def unknown(self) -> Image | None:
        return self.first.unknown

    def coverage(self, points: Tensor) -> Tensor:
        """1 where the scan is known at voxel positions in `image`, otherwise 0."""
        return self.first.covers(points).round()

    def known_on(self, grid: Grid, transform: Transform) -> Tensor:
        """The `coverage` of each point of `grid`, which `transform` leads into the scan."""
        own, device = self.image.grid, self.image.data.device
        return by_slabs(lambda slab: self.coverage(transform.voxels(slab, own, device)), grid, device)

    def quantity(self, name: str) -> tuple[Image, Image]:
        """A channel in its own units, and a mask of the brain's voxels in which it was measured.

        Tools write 0 where they fit no value. Only a map that is 0 in most of the brain means it.
        """
        channel = self.channels[name]
        grid, values = channel.image.grid, channel.image.data * channel.level + channel.offset
        measured = resample(self.mask, grid).data >= 0.5
        fitted = measured & (values.abs() > _ROUNDING * abs(channel.offset))
        measured = fitted if 2 * fitted.sum() > measured.sum() else measured
        if channel.unknown is not None:
            measured &= channel.unknown.data < 0.5
        return Image(values * measured, grid), Image(measured.float(), grid)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(repair.note for repair in self.repairs)

    @property
    def repair_keys(self) -> list[str]:
        return list(dict.fromkeys(repair.key for repair in self.repairs))

    def repaired(self, key: str, note: str) -> "PreparedScan":
        """The scan with one more entry in `repairs`."""
        return replace(self, repairs=(*self.repairs, Repair(key, note)))

    def with_labels_in(self, mask: Image) -> "PreparedScan":
        """The scan without the labels that lie outside a mask."""
        labels = {
            name: Image(image.data * (resample(mask, image.grid).data >= 0.5), image.grid)
            for name, image in self.labels.items()
        }
        return replace(self, labels=labels)

    def driver(self) -> Image:
        """Stack every channel, and a smooth map for each of `guides`, into one image (X, Y, Z, C)."""
        maps = [smooth_map(self.labels[name], group) for name in self.guides for group in self.guides[name]]
        return stacked([*(channel.image for channel in self.channels.values()), *maps])

    def to(self, device: torch.device) -> "PreparedScan":
        return self._with_each(lambda image: Image(image.data.to(device), image.grid))

    def moved(self, matrix: np.ndarray) -> "PreparedScan":
        """The same voxels, carried through a 4×4 world map."""
        scan = self._with_each(lambda image: Image(image.data, image.grid.moved(matrix)))
        return replace(
            scan, channels={n: replace(c, view=c.view.moved(matrix)) for n, c in scan.channels.items()}
        )

    def reduced(self, factor: int) -> "PreparedScan":
        """Smooth and downsample by `factor`, and drop the labels."""
        scan = replace(self, labels={}, guides={})._with_each(lambda image: image.reduced(factor))
        return replace(scan, channels={n: replace(c, view=c.image.grid) for n, c in scan.channels.items()})

    def _with_each(self, change: Callable[[Image], Image]) -> "PreparedScan":
        channels = {name: channel.with_each(change) for name, channel in self.channels.items()}
        labels = {name: change(image) for name, image in self.labels.items()}
        before = self.before and change(self.before)
        return replace(self, channels=channels, mask=change(self.mask), labels=labels, before=before)


def only(scan: PreparedScan, columns: Iterable[str], guides: Guides | None = None) -> PreparedScan:
    """Select these channels and the label sets of `guides`. It reads no volume, so placeholders work too."""
    guides = guides or {}
    channels = {name: scan.channels[name] for name in columns if name not in guides}
    labels = {name: scan.labels[name] for name in guides}
    return PreparedScan(channels, scan.mask, labels, scan.is_head, scan.repairs, guides, None, scan.is_region)


def mask_on(mask: Image, grid: Grid) -> np.ndarray:
    """A mask as booleans on any grid."""
    return (mask if mask.grid.matches(grid) else resample(mask, grid)).numpy() >= 0.5


def stacked(images: Sequence[Image]) -> Image:
    """Images as the channels (X, Y, Z, C) of one, on the grid of the first."""
    grid = images[0].grid
    layers = [image if image.grid.matches(grid) else resample(image, grid) for image in images]
    volumes = [layer.data.reshape(*grid.shape, -1) for layer in layers]
    return Image(torch.cat(volumes, -1) if volumes[1:] else volumes[0], grid)
