"""Reviews a finished build, and writes report.html and its shareable version for the release."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.quality.outliers import find_misfits
from atlas.analysis.scan.signs import Signs, Target, measure_signs
from atlas.analysis.scan.verdict import Verdict, judge
from atlas.execution import device
from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.execution.tasks import Task
from atlas.geometry.image import Image
from atlas.geometry.transform import Transform
from atlas.io.files import atomic
from atlas.io.text.strings import listing, sentence
from atlas.pipeline.describe import Measured
from atlas.pipeline.finished import Finished
from atlas.report.page import Private, Public, ScanFacts, render_pages
from atlas.report.pictures import Extent
from atlas.report.views import TemplateView, posed, repair_picture, thumbnail, view_template

FILE = "report.html"
_STAGE = "Writing the report"
_MOST_FLAWED = 0.1  # of a template's weight; more than this also distorts the maps of its good scans
_BATCH = 6  # scans per task, or more in a large cohort, whose record takes longer to read


class ScanReview(NamedTuple):
    """One scan's quality measures, pictures and repairs, against its nearest template."""

    signs: Signs
    thumbnail: str
    repair_picture: str | None
    repairs: list[str]
    notes: list[str]


def write_reports(
    finished: Finished,
    model: Model,
    measured: Measured,
    views: Sequence[TemplateView],
    reviews: Sequence[ScanReview],
    progress: Progress,
) -> bytes:
    """Write the full report. Return the shareable page, which says nothing about single scans."""
    knots, ages, nearest = finished.knots, finished.kernel.ages, _nearest_knots(finished)
    fits = [review.signs for review in reviews]
    counts = np.bincount(nearest, minlength=len(knots)).tolist()
    public = Public(model, finished.recipe.method, views, counts, [asdict(r) for r in finished.rounds])
    settings = [
        Setting.of(model.covariates, {c.name: scan.metadata[c.name] for c in model.covariates})
        for scan in finished.cohort.scans
    ]
    # Take volumes from the masks, which a failed registration cannot affect, and adjust them for covariates.
    stretches = np.trace(finished.effects.log_stretches, axis1=-2, axis2=-1) if model.covariates else None
    volumes = np.array([finished.brain_volume(n) for n in range(len(ages))])
    if stretches is not None:
        volumes /= np.exp((stretches[nearest] * finished.kernel.terms).sum(1))
    misfits = find_misfits(
        ages=ages,
        correlations=np.array([fit.correlation for fit in fits]),
        profiles=np.array([fit.profile for fit in fits]),
        volumes=volumes,
        deformations=np.array([fit.deformation for fit in fits]),
        age_unit=model.age_unit or "",
    )
    scans, flawed = [], np.array([misfit.is_suspect for misfit in misfits])
    tainted = [finished.kernel.weights(age) @ flawed > _MOST_FLAWED for age in knots]
    for n, (scan, review) in enumerate(zip(finished.cohort.scans, reviews, strict=True)):
        doubts = judge(review.signs, model.usual, narrow=not tainted[nearest[n]])
        verdict = Verdict.of(doubts if finished.is_deformable else [])
        scans.append(
            ScanFacts(
                scan.id,
                float(ages[n]),
                int(nearest[n]),
                review.signs,
                misfits[n].with_doubts([*finished.doubts.get(scan.id, ()), *verdict.sentences]),
                verdict.poor_fit,
                review.thumbnail,
                measured.refined[n],
                measured.partial[n],
                settings[n].values,
                [*review.notes, *_partial_label_notes(model, measured.partial[n])],
                review.repairs,
                review.repair_picture,
            )
        )
    if suspects := [scan.id for scan in scans if scan.misfit.is_suspect]:
        progress.note(f"warning: the report has doubts about {listing(suspects)}.")
    own, shared = render_pages(
        public, Private(scans, finished.warnings, [finished.kernel.width(a) for a in knots])
    )
    with atomic(finished.folder / FILE) as temporary:
        temporary.write_bytes(own.encode(errors="replace"))
    return shared.encode(errors="replace")


def _partial_label_notes(model: Model, partial: np.ndarray) -> list[str]:
    names = [model.structures[n][2] for n in np.flatnonzero(partial)]
    return [f"Partly cut off or ignored, and left out of the norms: {listing(names)}."] if names else []


def review_results(runner: Runner, finished: Finished) -> tuple[list[TemplateView], list[ScanReview]]:
    """Return the view of each knot's template, and the review of each scan."""
    nearest = _nearest_knots(finished)
    seen = runner.run(
        Task(_view, finished, knot, stage=_STAGE, io=True) for knot in range(len(finished.knots))
    )
    size, tasks = max(_BATCH, len(nearest) // 64), []
    for knot, (_, target, extent) in enumerate(seen):
        members = np.flatnonzero(nearest == knot).tolist()
        for start in range(0, len(members), size):
            batch = members[start : start + size]
            tasks.append(Task(_review_scans, finished, knot, target, extent, batch, stage=_STAGE, io=True))
    reviews = {n: review for batch in runner.run(tasks) for n, review in batch.items()}
    return [view for view, _, _ in seen], [reviews[n] for n in range(len(nearest))]


def _nearest_knots(finished: Finished) -> np.ndarray:
    return np.abs(finished.kernel.ages[:, None] - finished.knots).argmin(1)


def _view(finished: Finished, knot: int) -> tuple[TemplateView, Target, Extent]:
    template, driver = finished.template(knot), next(iter(finished.drivers))
    plain = Image.of((template.means or template.channels)[driver], template.grid, device.current())
    target = Target.of(plain, template.mask)
    return view_template(template, driver, finished.growth, knot), target, Extent.of(template.mask)


def _review_scans(
    finished: Finished, knot: int, target: Target, extent: Extent, scans: list[int]
) -> dict[int, ScanReview]:
    age, growth = finished.knots[knot], finished.growth
    copies = 2 if finished.recipe.template.symmetric else 1  # a scan shares its weight with its mirror image
    shares, to_shape = (finished.kernel.weights(age) / copies).tolist(), np.linalg.inv(growth.size(age))

    def review(n: int) -> ScanReview:
        scan, placement = finished.prepared(n), finished.placement(n, age)
        forward = Transform(placement.affine, placement.coarse_deformation(growth, age), to_shape)
        where = posed(placement.affine @ to_shape, finished.grid, extent), finished.grid, extent
        return ScanReview(
            measure_signs(scan, forward, placement.coarse_from_atlas(growth, age), target, shares[n])[0],
            thumbnail(scan.image, *where),
            repair_picture(scan, *where),
            scan.repair_keys,
            list(map(sentence, scan.notes)),
        )

    return {n: review(n) for n in scans}
