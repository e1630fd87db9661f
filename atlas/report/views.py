"""What the pages show of one template or one new scan: slices, overlays and volumes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from atlas.analysis.fit import AtlasFit
from atlas.analysis.maps import growth_rate
from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, Interpolation, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.groupwise.template import Template, most_likely
from atlas.report import pictures

THUMBNAIL = 96  # pixels a side
Z_SHOWN = (2.0, 4.0)  # a z-map is clear below the first, and at the end of its colours from the second


@dataclass(frozen=True, eq=False)
class TemplateView:
    """Each picture is a montage of `pictures.planes`. Volumes are in mm³."""

    channels: dict[str, str]
    labels: dict[str, str]
    rates: np.ndarray | None  # coloured later, on a scale that all ages share
    thumbnail: str
    brain_volume: float
    label_volumes: dict[str, dict[int, float]]


def view_template(template: Template, driver: str, growth: Growth, knot: int) -> TemplateView:
    grid, extent = template.grid, pictures.Extent.of(template.mask)
    rows = pictures.planes(grid, extent)

    def montage(volume: np.ndarray) -> np.ndarray:
        return pictures.montage(rows, pictures.slicer(volume, grid))

    rates = None
    if len(growth.knots) > 1:
        rate, to_shape = growth_rate(growth, knot), Transform(np.linalg.inv(growth.size(growth.knots[knot])))
        rates = pictures.montage(rows, lambda plane: resample(rate, plane, to_shape).numpy())
        rates *= montage(template.mask) > 0.5
    return TemplateView(
        {name: pictures.grey_picture(montage(volume)) for name, volume in template.channels.items()},
        {
            name: pictures.label_picture(montage(most_likely(p, grid.shape)))
            for name, p in template.labels.items()
        },
        rates,
        thumbnail(Image.of(template.channels[driver], grid), Transform(), grid, extent),
        float(template.mask.sum()) * grid.voxel_volume,
        {
            name: {value: float(patch.values.sum()) * grid.voxel_volume for value, patch in patches.items()}
            for name, patches in template.labels.items()
        },
    )


@dataclass(frozen=True, eq=False)
class ScanView:
    """Montages of a new scan, affinely aligned with the template."""

    channels: dict[str, str]
    overlays: dict[str, str]  # by label set, and "z"
    thumbnail: str


def view_scan(
    fit: AtlasFit, inverse: Transform, labels: Mapping[str, Image], z: np.ndarray | None
) -> ScanView:
    """`labels` lie in the scan's space, and `inverse` leads from there to the template's, where `z` lies."""
    grid, extent, matrix = fit.grid, pictures.Extent.of(fit.brain.cpu().numpy()), fit.registration.affine
    rows = pictures.planes(grid, extent)

    def montage(image: Image, mode: Interpolation, transform: Transform | None = None) -> np.ndarray:
        return pictures.montage(
            rows, lambda plane: resample(image, plane.moved(matrix), transform, mode).numpy()
        )

    channels = {
        name: pictures.grey_picture(montage(c.image, "linear")) for name, c in fit.scan.channels.items()
    }
    channels["Template"] = pictures.grey_picture(montage(fit.template.channel(0), "linear", inverse))
    overlays = {name: pictures.label_picture(montage(image, "nearest")) for name, image in labels.items()}
    if z is not None:
        scores = montage(Image.of(z, grid, fit.brain.device), "nearest", inverse)
        overlays["z"] = pictures.rate_picture(scores * (np.abs(scores) >= Z_SHOWN[0]), Z_SHOWN[1])
    return ScanView(channels, overlays, thumbnail(fit.scan.image, Transform(matrix), grid, extent))


def thumbnail(image: Image, transform: Transform, grid: Grid, extent: pictures.Extent) -> str:
    """An image pulled onto three small planes through the brain at `extent` of `grid`."""
    squares = pictures.thumbnail_planes(grid, extent, THUMBNAIL)
    return pictures.grey_picture(
        pictures.montage([squares], lambda p: resample(image, p, transform).numpy()), 70
    )


def posed_thumbnail(scan: Image, matrix: np.ndarray, grid: Grid, extent: pictures.Extent) -> str:
    """A scan at its own size, turned and shifted as the affine `matrix` from the template to it says."""
    centre = grid.world(extent.centre)
    rigid = affine.from_parts(
        affine.nearest_rotation(matrix[:3, :3]), affine.apply(matrix, centre) - centre, centre
    )
    return thumbnail(scan, Transform(rigid), grid, extent)
