"""What the pages show of one template or one new scan: images, overlays and volumes."""

from dataclasses import dataclass, replace

import numpy as np

from atlas.analysis.model import Model
from atlas.analysis.quality.maps import growth_rate
from atlas.analysis.scan.labels import by_structure
from atlas.analysis.scan.procedure import Assessment
from atlas.analysis.scan.verdict import Verdict
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.groupwise.template import Template, most_likely
from atlas.registration.scan import PreparedScan
from atlas.report import layers, pictures
from atlas.report.layers import Block
from atlas.report.portrait import Portrait, Sitting, grey_block, thumbnail

Z_SHOWN = (2.0, 4.0)  # a z-map is transparent below the first, and saturates at the second
_RATE_VOXELS = 100_000  # about the most that a brain's map of growth is given


@dataclass(frozen=True, eq=False)
class TemplateView:
    """Volumes are in mm³."""

    channels: dict[str, Block]
    labels: dict[str, Block]
    rates: Block | None  # of growth, in per cent
    thumbnail: str
    centre: np.ndarray
    brain_volume: float
    label_volumes: dict[str, dict[int, float]]

    def volumes(self, model: Model) -> np.ndarray:
        """Return the volume of each of the model's structures."""
        return by_structure(model, {"mask": {None: self.brain_volume}, **self.label_volumes})


def view_template(template: Template, driver: str, growth: Growth, knot: int) -> TemplateView:
    grid, extent, rates = template.grid, pictures.Extent.of(template.mask), None
    voxels = float(template.mask.sum())
    if len(growth.knots) > 1:
        coarse = grid.coarser(int(np.ceil((voxels / _RATE_VOXELS) ** (1 / len(grid.axes)))) or 1)
        to_shape = Transform(np.linalg.inv(growth.size(growth.knots[knot])))
        inside = resample(Image.of(template.mask, grid), coarse).numpy() > 0.5
        rate = 100 * resample(growth_rate(growth, knot), coarse, to_shape).numpy()
        rates = layers.signed(rate * inside, coarse, 63)
    return TemplateView(
        {name: layers.grey(volume, grid) for name, volume in template.channels.items()},
        {name: layers.labelled(most_likely(p, grid.shape), grid) for name, p in template.labels.items()},
        rates,
        thumbnail(Image.of(template.channels[driver], grid), Transform(), grid, extent),
        grid.world(extent.opening),
        voxels * grid.voxel_volume,
        {
            name: {value: float(patch.values.sum()) * grid.voxel_volume for value, patch in patches.items()}
            for name, patches in template.labels.items()
        },
    )


@dataclass(frozen=True, eq=False)
class ScanView:
    """A new scan's portrait, and what only its own page shows."""

    portrait: Portrait
    channels: dict[str, Block]  # after the first
    template: Block  # deformed to match the scan
    z: Block | None


def view_scan(found: Assessment, z: np.ndarray | None, verdict: Verdict, given: PreparedScan) -> ScanView:
    """`z` is the scan's z-map on the template's grid. The scan as it was `given` may have more channels."""
    fit, extent = found.fit, pictures.Extent.of(found.fit.brain.cpu().numpy())
    sitting = Sitting(fit.scan, found.inverse, fit.registration.affine, fit.grid, extent)
    labels = {name: Image.of(own, found.labelling.blend.grid) for name, own in found.label_maps.items()}
    portrait, box = Portrait.of(sitting, found.signs, found.misfits, labels, {}), sitting.boxes[0]
    places = {doubt.place for doubt in verdict.doubts}
    structures = {
        name: layers.labelled(mask, block.grid)
        for label_set, index, name in found.labelling.blend.atlas.model.structures
        if name in places - set(portrait.places)
        and (block := portrait.labels.get(label_set))
        and (mask := block.levels() == index).any()
    }
    channels = given.channels | fit.scan.channels
    scores = (
        None
        if z is None
        else sitting.read(Image.of(z, fit.grid, fit.brain.device), box, "nearest", carry=True)
    )
    return ScanView(
        replace(portrait, places=portrait.places | structures).judged(verdict),
        {
            name: grey_block(sitting, c.image, box)
            for name, c in channels.items()
            if name not in portrait.images
        },
        layers.grey(sitting.read(fit.template.channel(0), box, carry=True), box),
        None if scores is None else layers.signed(scores * (np.abs(scores) >= Z_SHOWN[0]), box),
    )
