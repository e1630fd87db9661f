"""What the report shows of one template: slices, overlays and volumes."""

from dataclasses import dataclass

import numpy as np

from atlas.analysis.maps import growth_rate
from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.groupwise.template import Template, most_likely
from atlas.report import pictures

THUMBNAIL = 96  # pixels a side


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
