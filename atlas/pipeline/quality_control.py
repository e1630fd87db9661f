"""The task graph that looks at the results: pictures of each template, and each scan's signs and pictures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from atlas.analysis.scan.acquisition import Acquisition
from atlas.analysis.scan.signs import PoorRegions, Signs, Target, measure_signs
from atlas.execution import device
from atlas.execution.deferred import defer
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.groupwise.state import AtlasState, Member
from atlas.groupwise.template import Template
from atlas.io.text.strings import sentence
from atlas.pipeline.planning.plan import Plan
from atlas.registration.scan import PreparedScan
from atlas.report.layers import Block
from atlas.report.pictures import Extent
from atlas.report.portrait import Portrait, Sitting
from atlas.report.views import TemplateView, view_template

_STAGE = "Reviewing the results"


@dataclass(frozen=True, eq=False)
class ScanReview:
    """One scan's quality measures, pictures and repairs, against its nearest template."""

    signs: Signs
    portrait: Portrait
    repairs: list[str]
    notes: list[str]

    @classmethod
    def of(cls, sitting: Sitting, signs: Signs, poor: PoorRegions, theirs: Mapping[str, Image]) -> Self:
        """The scan is shown with its own labels, and with `theirs`, which lie in the template's space."""
        scan = sitting.scan
        portrait = Portrait.of(sitting, signs, poor, scan.labels, theirs)
        return cls(signs, portrait, scan.repair_keys, list(map(sentence, scan.notes)))


@dataclass(frozen=True, eq=False)
class _Seen:
    view: TemplateView
    target: Target
    extent: Extent


def acquisitions(scans: Sequence[PreparedScan], names: Sequence[str]) -> list[Acquisition]:
    """Return placeholders for the signs that need no template. They go last, to fill any idle time."""
    return [
        defer(_acquisition, _STAGE, label=f"scan {name}", keep=True, cost=0.3, wave=-1)(scan)
        for name, scan in zip(names, scans, strict=True)
    ]


def review_results(
    plan: Plan,
    grid: Grid,
    is_region: bool,
    scans: Sequence[PreparedScan],
    acquired: Sequence[Acquisition],
    state: AtlasState,
    templates: Sequence[Template],
) -> tuple[list[TemplateView], list[ScanReview]]:
    """Return placeholders for the view of each knot's template, and for the review of each scan."""
    knots, nearest, driver = (
        state.knots,
        nearest_knots(plan.kernel.ages, plan.knots),
        next(iter(plan.drivers)),
    )
    look = defer(_see, _STAGE, keep=True, cost=3)
    seen = [
        look(template, driver, state.growth.spanning(knots[max(k - 1, 0) : k + 2]), k, is_region)
        for k, template in enumerate(templates)
    ]
    copies = 2 if plan.recipe.template.symmetric else 1  # a scan shares its weight with its mirror image
    shares, reviews = np.array([plan.kernel.weights(age) for age in knots]) / copies, []
    for n, member in enumerate(state.nearest_members(scans, np.array(knots)[nearest])):
        k, label = nearest[n], f"scan {plan.cohort.scans[n].id}"
        growth = state.growth.spanning([knots[k], member.placement.age])
        review = defer(_review, _STAGE, label=label, keep=True)
        reviews.append(
            review(
                member,
                acquired[n],
                growth,
                knots[k],
                shares[k, n],
                seen[k].target,
                grid,
                seen[k].extent,
                seen[k].view.labels,
            )
        )
    return [each.view for each in seen], reviews


def nearest_knots(ages: np.ndarray, knots: Sequence[float]) -> np.ndarray:
    """The index of the knot nearest to each age."""
    return np.abs(ages[:, None] - knots).argmin(1)


def _acquisition(scan: PreparedScan) -> Acquisition:
    return Acquisition.of(scan)


def _see(template: Template, driver: str, growth: Growth, knot: int, is_region: bool) -> _Seen:
    plain = Image.of((template.means or template.channels)[driver], template.grid, device.current())
    target = Target.of(plain, template.mask, is_region=is_region)
    return _Seen(view_template(template, driver, growth, knot), target, Extent.of(template.mask))


def _review(
    member: Member,
    acquisition: Acquisition,
    growth: Growth,
    age: float,
    share: float,
    target: Target,
    grid: Grid,
    extent: Extent,
    labels: dict[str, Block],
) -> ScanReview:
    scan, place, to_shape = member.scan, member.placement, np.linalg.inv(growth.size(age))
    forward = Transform(place.affine, place.coarse_deformation(growth, age), to_shape)
    inverse = place.coarse_from_atlas(growth, age)
    signs, poor = measure_signs(scan, forward, inverse, target, float(share), acquisition)
    lacking = {
        name: Image.of(block.levels(), block.grid, device.current())
        for name, block in labels.items()
        if name not in scan.labels
    }
    return ScanReview.of(Sitting(scan, inverse, place.affine @ to_shape, grid, extent), signs, poor, lacking)
