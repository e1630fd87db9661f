"""What the pages show of one template or one new scan: slices, overlays and volumes."""

from dataclasses import dataclass, replace

import numpy as np

from atlas.analysis.model import Model
from atlas.analysis.quality.maps import growth_rate
from atlas.analysis.scan.labels import by_structure
from atlas.analysis.scan.procedure import Assessment
from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, Interpolation, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.groupwise.template import Template, most_likely
from atlas.registration.scan import PreparedScan, stacked
from atlas.report import pictures

THUMBNAIL = 96  # pixels a side
Z_SHOWN = (2.0, 4.0)  # a z-map is transparent below the first, and saturates at the second


@dataclass(frozen=True, eq=False)
class TemplateView:
    """Each picture is a montage of `pictures.planes`. Volumes are in mm³."""

    channels: dict[str, str]
    labels: dict[str, str]
    rates: np.ndarray | None  # coloured later, on a scale that all ages share
    thumbnail: str
    brain_volume: float
    label_volumes: dict[str, dict[int, float]]

    def volumes(self, model: Model) -> np.ndarray:
        """Return the volume of each of the model's structures."""
        return by_structure(model, {"mask": {None: self.brain_volume}, **self.label_volumes})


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
    overlays: dict[str, str]  # by label set, "misfit" and "z"
    thumbnail: str
    repair: str | None


def view_scan(found: Assessment, z: np.ndarray | None) -> ScanView:
    """Render the montages of a new scan. `z` is its z-map on the template's grid."""
    fit, inverse = found.fit, found.inverse
    labels = {name: Image.of(own, found.labelling.blend.grid) for name, own in found.label_maps.items()}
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
    misfit = montage(found.misfits.shown(), "linear", inverse)
    overlays["misfit"] = pictures.rate_picture(misfit * (misfit > 0.3), 1.0)
    if z is not None:
        scores = montage(Image.of(z, grid, fit.brain.device), "nearest", inverse)
        overlays["z"] = pictures.rate_picture(scores * (np.abs(scores) >= Z_SHOWN[0]), Z_SHOWN[1])
    where = Transform(matrix), grid, extent
    return ScanView(channels, overlays, thumbnail(fit.scan.image, *where), repair_picture(fit.scan, *where))


def thumbnail(image: Image, transform: Transform, grid: Grid, extent: pictures.Extent) -> str:
    """An image pulled onto three small planes through the brain at `extent` of `grid`."""
    squares = pictures.thumbnail_planes(grid, extent, THUMBNAIL)
    return pictures.grey_picture(
        pictures.montage([squares], lambda p: resample(image, p, transform).numpy()), 70
    )


def repair_picture(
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


def posed(matrix: np.ndarray, grid: Grid, extent: pictures.Extent) -> Transform:
    """Return the rigid part of an affine from the template into a scan, to show the scan at its own size."""
    centre = grid.world(extent.centre)
    return Transform(
        affine.from_parts(
            affine.nearest_rotation(matrix[:3, :3]), affine.apply(matrix, centre) - centre, centre
        )
    )
