"""One scan as the pages show it: turned into its template's pose, but at its own size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy  # its subpackages load on first use

from atlas.analysis.scan.places import find_places
from atlas.analysis.scan.signs import PoorRegions, Signs
from atlas.analysis.scan.verdict import Verdict
from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, Interpolation, resample
from atlas.geometry.transform import Transform
from atlas.registration.scan import PreparedScan, stacked
from atlas.report import layers, pictures
from atlas.report.layers import Block, Scene

THUMBNAIL = 96  # pixels a side
# So many of a list's first scans get every slice, three planes that enlarge, and a thumbnail.
MOST_WHOLE, MOST_ENLARGED, MOST_PICTURED = 50, 400, 1000
_FINE, _COARSE = 1_500_000, 150_000  # the most voxels in the box of an image, and in that of a place
_QUALITY = 85
_OUTLINED = {
    "fit": "where it matches the template least",
    "unexplained": "what the atlas cannot explain",
    "lopsided": "the parts that differ most in size between the sides",
    "outline": "where its mask and the template's differ",
    "mask": "its mask",
    "jump": "the slices with the largest jump",
    "template": "the template, at its own size",
}


@dataclass(frozen=True, eq=False)
class Sitting:
    """A registered scan, and the frame in which it is drawn."""

    scan: PreparedScan
    inverse: Transform  # from the scan into the template
    matrix: np.ndarray  # the affine from the template into the scan
    grid: Grid  # of the template
    extent: pictures.Extent

    @property
    def pose(self) -> np.ndarray:
        """The rigid part of `matrix`."""
        centre, turn = self.grid.world(self.extent.centre), affine.nearest_rotation(self.matrix[:3, :3])
        return affine.from_parts(turn, affine.apply(self.matrix, centre) - centre, centre)

    @cached_property
    def boxes(self) -> tuple[Grid, Grid, Grid]:
        """In the template's space: a fine box around the scan, and a fine and a coarse one around both."""
        mask, axes, is_thin = self.scan.mask, list(self.grid.axes), np.equal(self.grid.shape, 1)
        marked = np.argwhere(mask.numpy()[::3, ::3, ::3] > 0.5)
        points = mask.grid.world(3 * marked) if len(marked) else mask.grid.corners()
        points = affine.apply(np.linalg.inv(self.pose), points)
        margin, centre = (
            4 * mask.grid.spacing[list(mask.grid.axes)].max(),
            self.grid.world(self.extent.centre),
        )
        own = np.array([points.min(0) - margin, points.max(0) + margin])
        both = np.vstack([own, self.grid.world([self.extent.cut(-2.6), self.extent.cut(2.6)])])

        def size(ends: np.ndarray, voxels: int) -> float:
            finest = self.scan.image.grid.spacing[list(self.scan.image.grid.axes)].min()
            return max(finest, (np.ptp(ends, axis=0)[axes].prod() / voxels) ** (1 / len(axes)))

        def box(ends: np.ndarray, spacing: float) -> Grid:
            ends = np.where(is_thin, centre, ends)
            return Grid.around(ends.min(0), ends.max(0), spacing, centre)

        return box(own, size(own, _FINE)), box(both, size(own, _FINE)), box(both, size(both, _COARSE))

    def read(
        self, image: Image, box: Grid, mode: Interpolation = "linear", *, carry: bool = False
    ) -> np.ndarray:
        """An image of the scan's space in one of the `boxes`; or, with `carry`, one of the template's."""
        return resample(image, box.moved(self.pose), self.inverse if carry else None, mode).numpy()


@dataclass(frozen=True, eq=False)
class Portrait:
    thumbnail: str
    repair: str | None  # a picture of the scan as it came, if it was repaired
    frame: Grid
    centre: np.ndarray
    images: dict[str, Block]
    labels: dict[str, Block]  # by label set
    carried: list[str]  # the label sets that the scan was not given
    misfit: Block
    places: dict[str, Block]
    doubts: dict[str, str] = field(default_factory=dict)  # the place of each sentence that has one

    @classmethod
    def of(
        cls,
        sitting: Sitting,
        signs: Signs,
        poor: PoorRegions,
        own: Mapping[str, Image],
        theirs: Mapping[str, Image],
    ) -> Self:
        """It shows the scan's first channel, its `own` labels, and `theirs`, which are the template's."""
        scan, (fine, frame, coarse) = sitting.scan, sitting.boxes
        labels = {name: sitting.read(each, fine, "nearest") for name, each in own.items()}
        labels |= {name: sitting.read(each, fine, "nearest", carry=True) for name, each in theirs.items()}
        places = find_places(scan, signs, poor, sitting.inverse, sitting.matrix, coarse.moved(sitting.pose))
        places["template"] = resample(poor.brain, coarse).numpy() > 0.5
        misfit = sitting.read(poor.shown(), coarse, carry=True)
        where = Transform(sitting.pose), sitting.grid, sitting.extent
        return cls(
            thumbnail(scan.image, *where),
            _repair_picture(scan, *where),
            frame,
            sitting.grid.world(sitting.extent.opening),
            {next(iter(scan.channels)): grey_block(sitting, scan.image, fine)},
            {name: layers.labelled(values, fine) for name, values in labels.items()},
            list(theirs),
            layers.signed(misfit * (misfit > 0.3), coarse, 15),
            {name: layers.labelled(mask, coarse) for name, mask in places.items() if mask.any()},
        )

    def judged(self, verdict: Verdict) -> Self:
        """The portrait with a verdict's doubts, and with no other places than theirs."""
        doubts = {doubt.text: doubt.place for doubt in verdict.doubts if doubt.place in self.places}
        return replace(self, doubts=doubts, places={place: self.places[place] for place in doubts.values()})

    def scene(self, name: str) -> Scene:
        """It opens at the gravest doubt that has a place."""
        overlays = {key: layers.named(block, key) for key, block in self.labels.items()}
        for key in self.carried:
            overlays[key]["name"] = f"Labels ({key}), carried from the atlas"
        misfit = layers.scale(self.misfit, "How much worse it fits than elsewhere", 1, has_negatives=False)
        overlays["misfit"] = misfit | {"name": "Where it does not fit"}
        marks = {text: self._mark(place) for text, place in self.doubts.items()}
        point = next((mark["point"] for mark in marks.values()), self.centre)
        return layers.scene(self.frame, self.images, overlays, point, name) | {"marks": marks}

    def _mark(self, place: str) -> dict[str, Any]:
        block = self.places[place]
        mask = block.levels() > 0
        margins = [(int(n > 1),) * 2 for n in mask.shape]
        depths = scipy.ndimage.distance_transform_edt(np.pad(mask, margins))
        deepest = np.argwhere(depths > 0.9 * depths.max()) - np.array(margins)[:, 0]
        points = block.grid.world(deepest)
        nearest = points[np.linalg.norm(points - self.centre, axis=1).argmin()]
        point = self.centre if place in ("mask", "template") else nearest
        return {
            "blocks": [block],
            "point": point.tolist(),
            "title": f"Outlined: {_OUTLINED.get(place, place)}",
        }


def ranked_pictures(names: Sequence[str], portraits: Sequence[Portrait]) -> list[dict[str, Any]]:
    """The pictures of a list of scans, the worst first. Later ones get less, so that the page stays small."""
    found = []
    for rank, (name, portrait) in enumerate(zip(names, portraits, strict=True)):
        shown: dict[str, Any] = dict.fromkeys(("thumbnail", "repairPicture", "scene"))
        if rank < MOST_PICTURED:
            shown |= {"thumbnail": portrait.thumbnail, "repairPicture": portrait.repair}
        if rank < MOST_ENLARGED:
            scene = portrait.scene(name)
            shown["scene"] = scene if rank < MOST_WHOLE else layers.only_planes(scene)
        found.append(shown)
    return found


def grey_block(sitting: Sitting, image: Image, box: Grid) -> Block:
    return layers.grey(sitting.read(image.smoothed_for(box.voxel_size), box), box, _QUALITY)


def thumbnail(image: Image, transform: Transform, grid: Grid, extent: pictures.Extent) -> str:
    """An image pulled onto three small planes through the brain at `extent` of `grid`."""
    squares = pictures.thumbnail_planes(grid, extent, THUMBNAIL)
    return pictures.grey_picture(
        pictures.montage([squares], lambda p: resample(image, p, transform).numpy()), 70
    )


def _repair_picture(
    scan: PreparedScan, transform: Transform, grid: Grid, extent: pictures.Extent
) -> str | None:
    """Draw a scan before repair, with its own outline and the one used. None if it was not repaired."""
    if not scan.repairs:
        return None
    before = scan.before or stacked([scan.image, scan.mask])
    squares = [pictures.thumbnail_planes(grid, replace(extent, spread=1.2 * extent.spread), 2 * THUMBNAIL)]

    def montage(image: Image) -> np.ndarray:
        return pictures.montage(squares, lambda plane: resample(image, plane, transform).numpy())

    return pictures.outlined_picture(*map(montage, (before.channel(0), before.channel(1), scan.mask)))
