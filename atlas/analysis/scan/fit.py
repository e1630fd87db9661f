"""Registering a new scan to an atlas, and measuring how it differs from the atlas."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from torch import Tensor

from atlas.analysis import source
from atlas.analysis.blend import Blend
from atlas.analysis.scan.labels import MOST_UNSEEN
from atlas.analysis.source import Atlas
from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.preprocess.outline import Disagreement
from atlas.preprocess.steps import reconcile
from atlas.registration import padding
from atlas.registration.affine.interior import Interior
from atlas.registration.fluid import bared
from atlas.registration.intensity import normalise
from atlas.registration.register import Registration, Start, align, register
from atlas.registration.scan import Channel, PreparedScan, stacked
from atlas.registration.support import Supported

LEAST_DEVIATION = 0.02  # of a log-Jacobian: registration resolves no less


@dataclass(frozen=True, eq=False)
class AtlasFit:
    """A scan registered to the atlas at one age. Volumes lie on the grid of `template`."""

    blend: Blend
    scan: PreparedScan
    template: Image
    brain: Tensor  # the probability
    registration: Registration
    disagreement: Disagreement  # of the outlines, as far as it was not repaired
    is_bare: (
        bool  # whether only one of scan and template has outer fluid. `brain` then ends at the scan's mask
    )

    @classmethod
    def of(
        cls,
        atlas: Atlas,
        scan: PreparedScan,
        age: float,
        start: np.ndarray | None = None,
        reduction: int = 1,
        *,
        trust_headers: bool = False,
    ) -> Self:
        """Reconcile a scan with the template at `age`, and register it, from any pose or the affine `start`.

        With a `reduction` above 1, the template's voxels are that many times as large.
        """
        blend = Blend.at(atlas, age, atlas.model.grid.upright())
        template, brain = driving_template(blend, scan.channels), blend.image(source.MASK_PROBABILITY)
        fixed = template.as_scan()
        reference = _reference(template, list(scan.channels), brain, atlas.model.anatomy == "head")
        start = align(fixed, scan, start, search=start is None and not trust_headers)
        ready = reconcile(scan, reference, atlas.model.preprocess, start, search=not trust_headers)
        weights = [atlas.model.drivers.get(name, 1.0) for name in scan.channels]
        moving, matrix = ready.scan, ready.affine
        if bare := atlas.model.anatomy == "brain" and bared(fixed.image.channel(0), moving.image):
            fixed, moving = PreparedScan.of(bare[0], fixed.unknown), PreparedScan.of(bare[1], moving.unknown)
            matrix, weights = align(fixed, moving, matrix), list(padding.WEIGHTS)
        given = Start(matrix, is_final=True)
        found = register(fixed.reduced(reduction), moving, atlas.model.settings, given, weights=weights)
        image, brain = template.image.reduced(reduction), brain.reduced(reduction)
        within = resample(ready.scan.mask, brain.grid, found.forward()).data if bare else 1
        return cls(blend, ready.scan, image, brain.data * within, found, ready.disagreement, bool(bare))

    @property
    def grid(self) -> Grid:
        return self.template.grid

    @cached_property
    def forward(self) -> Transform:
        return self.registration.forward()

    @cached_property
    def warped(self) -> Tensor:
        """The scan's first channel in the template's anatomy."""
        size = self.grid.moved(self.registration.affine).voxel_size
        return resample(self.scan.image.smoothed_for(size), self.grid, self.forward, "cubic").data

    @cached_property
    def log_jacobian(self) -> Tensor:
        """The log-Jacobian without the affine: positive where the scan has much tissue for its size."""
        return log_jacobian(field.exp(self.registration.velocity), self.grid)

    @cached_property
    def known(self) -> Tensor:
        """1 where the scan shows the anatomy of a voxel, otherwise 0."""
        return self.scan.known_on(self.grid, self.forward)

    @cached_property
    def seen(self) -> Tensor:
        """1 where a voxel is `known` and lies in the brain, otherwise 0."""
        return self.known * (self.brain >= 0.5)

    def is_partial(self) -> bool:
        """Whether part of the brain is cut off or ignored."""
        return float((self.brain * (1 - self.known)).sum()) > MOST_UNSEEN * float(self.brain.sum())

    def on_grid(self, kind: str) -> Tensor:
        """One of the atlas's images, by its kind, on this fit's grid."""
        return resample(self.blend.image(kind), self.grid).data

    def brain_volume(self) -> float:
        """The volume of the atlas's brain once it is carried into the scan, in mm³."""
        voxel = self.grid.moved(self.registration.affine).voxel_volume
        return float((self.brain * self.log_jacobian.exp()).sum()) * voxel

    def overlap(self) -> float:
        """The Dice overlap of the atlas's brain with the scan's mask, or else its foreground."""
        ours = self.seen > 0
        theirs = resample(self.scan.mask, self.grid, self.forward).data * self.known >= 0.5
        return float(2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()).clamp(min=1))

    def log_jacobian_spread(self) -> Tensor:
        """The cohort's deviation of the log-Jacobian. Few scans can agree by chance, so it has a floor."""
        spread = self.on_grid(source.LOG_JACOBIAN_DEVIATION)
        return spread.clamp(min=max(LEAST_DEVIATION, 0.5 * float(spread[self.brain >= 0.5].median())))


def _reference(template: Supported, names: list[str], brain: Image, is_head: bool) -> Interior:
    image, grid = template.image, brain.grid
    channels = {
        name: Channel(image.channel(n), grid, 0.0, 1.0, False, template.unknown)
        for n, name in enumerate(names)
    }
    return Interior.of(PreparedScan(channels, Image(brain.data.round(), grid), {}, is_head))


def driving_template(blend: Blend, names: Iterable[str]) -> Supported:
    """Some of the atlas's channels, normalised as a scan's are."""
    kinds = [source.plain(blend.atlas.model, name) for name in names]
    channels = [normalise(blend.image(kind, "cubic").numpy()).data for kind in kinds]
    mean = stacked([Image.of(channel, blend.grid, blend.atlas.device) for channel in channels])
    return Supported.of(mean, blend.known)


def log_jacobian(displacement: Field, grid: Grid) -> Tensor:
    values = Image(field.jacobian(displacement).clamp(0.02, 50).log(), displacement.grid)
    return resample(values, grid).data
