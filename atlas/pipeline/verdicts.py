"""Assesses a build's scans. Those that were set aside get a fresh try against the atlas of the others."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlas.analysis.built import BuiltAtlas
from atlas.analysis.model import Anatomy
from atlas.analysis.quality.outliers import size_excess
from atlas.analysis.scan.fit import AtlasFit
from atlas.analysis.scan.signs import Target, measure_signs
from atlas.analysis.scan.verdict import CHECKS, Verdict, assess, usual_signs
from atlas.execution.deferred import defer, extracted, fetch
from atlas.execution.runner import Runner
from atlas.geometry.field import Field
from atlas.geometry.image import Image
from atlas.groupwise.placement import Placement
from atlas.groupwise.template import most_likely
from atlas.io.cohort.model import Scan
from atlas.pipeline.measuring import NormGraph
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.preparation import Prepared, surveyed
from atlas.pipeline.quality_control import ScanReview
from atlas.pipeline.roster import Roster
from atlas.registration.scan import PreparedScan, only
from atlas.report.pictures import Extent
from atlas.report.portrait import Sitting

_STAGE = "Trying again"
_UNRELATED = 0.22  # the local correlation of a scan's interior with its peers'. Sound scans have over 0.27.


@dataclass(frozen=True, eq=False)
class Assessed:
    scan: Scan
    review: ScanReview
    affine: np.ndarray  # from normalised space into the scan
    verdict: Verdict


@dataclass(frozen=True, eq=False)
class Tried:
    """A scan that was registered as a new one. Its placement's age lies within the atlas's."""

    scan: PreparedScan
    placement: Placement
    review: ScanReview


def early_suspects(plan: Plan, prepared: Prepared, affines: np.ndarray) -> list[str]:
    """The scans whose failure shows before any template is made: in their size, or against their peers."""
    sizes = np.abs(_sizes(plan, plan.cohort.scans, affines))
    return [
        scan.id
        for n, scan in enumerate(plan.cohort.scans)
        if not (sizes[n] <= CHECKS["size"].fatal and prepared.disagreement(n).fit >= _UNRELATED)
    ]


def assess_members(
    plan: Plan,
    prepared: Prepared,
    affines: np.ndarray,
    reviews: Sequence[ScanReview],
    cleared: Collection[str],
) -> list[Assessed]:
    """A template may be made of little but one scan. So its peers judge it too, unless a try `cleared` it."""
    sizes, scans = _sizes(plan, plan.cohort.scans, affines).tolist(), plan.cohort.scans
    signs = [
        replace(review.signs, size=sizes[n], outline=prepared.disagreement(n))
        for n, review in enumerate(reviews)
    ]
    for n, own in enumerate(signs):
        if own.outline.fit < _UNRELATED and scans[n].id not in cleared:
            signs[n] = replace(own, correlation=min(own.correlation, own.outline.fit))
    usual, found = usual_signs(signs), []
    for scan, review, matrix, own in zip(scans, reviews, affines, signs, strict=True):
        verdict = assess(own, usual)
        if not plan.is_deformable:  # the other signs suppose a deformation
            verdict = replace(
                verdict, doubts=tuple(d for d in verdict.doubts if d.check in ("size", "outline"))
            )
        found.append(Assessed(scan, replace(review, signs=own), matrix, verdict))
    return found


def fresh_tries(roster: Roster, norms: NormGraph) -> list[Tried]:
    """Placeholders for the scans that are left out, each read again and registered from any pose."""
    plan, tries = roster.plan, []
    for scan in roster.left_out:
        age = float(np.clip(scan.age or 0.0, plan.knots[0], plan.knots[-1]))
        anatomy: Anatomy | None = "region" if norms.prepared.anatomy == "region" else None
        read = surveyed(scan, plan.recipe, roster.whole.cohort.channels, next(iter(plan.drivers)), anatomy)
        driving = only(read.scan, [name for name in plan.drivers if name in plan.cohort.channels])
        attempt = defer(_try, _STAGE, label=f"scan {scan.id}", cost=20, gpu=True)
        tries.append(attempt(norms.atlas_at(age), driving, age, plan.recipe.registration.pose == "headers"))
    return tries


def assess_tries(
    runner: Runner, roster: Roster, members: Sequence[Assessed], tries: Sequence[Tried]
) -> list[Assessed]:
    """Assess each of the `fresh_tries` as if it were one more member."""
    usual, found = usual_signs([member.review.signs for member in members]), []
    reviews = fetch(runner, [extracted(each.review, ScanReview, _STAGE, keep=True) for each in tries])
    affines = fetch(
        runner, [extracted(each.placement.affine, np.ndarray, _STAGE, keep=True) for each in tries]
    )
    for scan, review, matrix in zip(roster.left_out, reviews, affines, strict=True):
        scans, matrices = [*(m.scan for m in members), scan], np.array([*(m.affine for m in members), matrix])
        signs = replace(review.signs, size=float(_sizes(roster.whole, scans, matrices)[-1]))
        found.append(Assessed(scan, replace(review, signs=signs), matrix, assess(signs, usual)))
    return found


def ages_and_terms(plan: Plan, scans: Sequence[Scan]) -> tuple[np.ndarray, np.ndarray | None]:
    """Of some of a plan's scans: their ages, and their covariates as numbers."""
    places = {scan.id: n for n, scan in enumerate(plan.cohort.scans)}
    kernel = plan.kernel.among(np.array([places[scan.id] for scan in scans]))
    return kernel.ages, kernel.terms


def _sizes(plan: Plan, scans: Sequence[Scan], affines: np.ndarray) -> np.ndarray:
    """The log ratio of each scan's volume to the usual one for its age and covariates."""
    return size_excess(*ages_and_terms(plan, scans), np.linalg.slogdet(affines)[1])


def _try(atlas: BuiltAtlas, scan: PreparedScan, age: float, trust_headers: bool) -> Tried:
    fit = AtlasFit.of(atlas.beside(scan), scan, age, trust_headers=trust_headers)
    brain, found, size = fit.brain.cpu().numpy(), fit.registration, atlas.growth.size(age)
    target = Target.of(fit.template.channel(0), brain, is_region=scan.is_region)
    sitting = Sitting(fit.scan, found.inverse(), found.affine, fit.grid, Extent.of(brain))
    signs, poor = measure_signs(fit.scan, fit.forward, sitting.inverse, target)
    labels = {
        name: Image.of(most_likely(fit.blend.probabilities(name), fit.grid.shape), fit.grid, fit.brain.device)
        for name in atlas.model.label_sets_at(age)
        if name not in scan.labels
    }
    review = ScanReview.of(sitting, replace(signs, outline=fit.disagreement), poor, labels)
    to_shape, vectors = np.linalg.inv(size), found.velocity.vectors
    velocity = Field(vectors @ vectors.new_tensor(to_shape[:3, :3].T), found.velocity.grid.moved(to_shape))
    return Tried(fit.scan, Placement(age, found.affine @ size, velocity), review)
