"""An atlas that has not been released yet, and its own scans measured against it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from atlas.analysis import source
from atlas.analysis.blend import Blend
from atlas.analysis.model import Label, Model
from atlas.analysis.scan.labels import Labelling, foreign_strengths, partial_structures, usual_strengths
from atlas.analysis.scan.means import Means, structure_means
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.groupwise.options.covariates import Effects
from atlas.groupwise.state import Member
from atlas.groupwise.template import Patch, Template, most_likely
from atlas.registration.scan import PreparedScan

_MOST_VOXELS = 300_000  # in a brain: more add nothing to its volumes


@dataclass(frozen=True, eq=False)
class BuiltAtlas:
    """Some of a build's templates, by knot, read as those of a release are."""

    model: Model
    templates: Mapping[int, Template]
    growth: Growth
    effects: Effects
    device_name: str = "cpu"

    @property
    def device(self) -> torch.device:
        return torch.device(self.device_name)

    def beside(self, scan: PreparedScan) -> Self:
        """This atlas, with its images on the scan's device."""
        return replace(self, device_name=str(scan.image.data.device))

    def image(self, knot: int, kind: str) -> Image:
        template = self.templates[knot]
        images = {
            source.plain(self.model, n): v for n, v in (template.means or template.channels).items()
        } | {
            source.MASK_PROBABILITY: template.mask,
            source.LOG_JACOBIAN_MEAN: template.log_jacobian_mean,
            source.LOG_JACOBIAN_DEVIATION: template.log_jacobian_deviation,
        }
        if template.support is not None:
            images[source.SUPPORT] = template.support
        return Image.of(images[kind], template.grid, self.device)

    def probability(self, knot: int, label_set: str, label: Label) -> Patch | None:
        return self.templates[knot].labels.get(label_set, {}).get(label.index)


@dataclass(frozen=True, eq=False)
class MemberMeasures:
    """By structure. Volumes are in mm³."""

    carried: np.ndarray
    refined: np.ndarray
    strongest: np.ndarray  # as a scan would be refined that is foreign
    counted: np.ndarray  # in the map of the refined labels
    partial: np.ndarray
    means: Means


def measure_members(atlas: BuiltAtlas, members: Iterable[Member]) -> list[MemberMeasures]:
    """Measure members by their registrations in the build."""
    atlas = replace(atlas, growth=atlas.growth.with_cache())
    return [_measure(atlas.beside(member.scan), member) for member in members]


def measuring_grid(scan: PreparedScan) -> Grid:
    """The scan's own voxels, or every second one of a large scan's."""
    return scan.image.grid.coarser() if float(scan.mask.data.sum()) > _MOST_VOXELS else scan.image.grid


def _measure(atlas: BuiltAtlas, member: Member) -> MemberMeasures:
    scan, place, growth = member.scan, member.placement, atlas.growth
    age = float(np.clip(place.age, growth.knots[0], growth.knots[-1]))
    forward = Transform(place.affine, place.coarse_deformation(growth, age), np.linalg.inv(growth.size(age)))
    grid, model = measuring_grid(scan), atlas.model
    labelling = Labelling(Blend.at(atlas, age, grid, place.coarse_from_atlas(growth, age)), scan)
    refined, strongest = (labelling.refined(of(model)) for of in (usual_strengths, foreign_strengths))
    return MemberMeasures(
        labelling.volumes(labelling.carried),
        labelling.volumes(refined),
        labelling.volumes(strongest),
        labelling.counts({name: most_likely(own, grid.shape) for name, own in refined.items()}),
        partial_structures(atlas, age, scan, forward),
        structure_means(labelling, refined, scan),
    )
