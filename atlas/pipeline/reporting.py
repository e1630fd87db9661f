"""Writes report.html, and its shareable version for the release."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.quality.outliers import find_misfits
from atlas.analysis.scan.verdict import Verdict, judge
from atlas.execution.progress import Progress
from atlas.io.files import atomic
from atlas.io.text.strings import listing
from atlas.pipeline.describe import Measured
from atlas.pipeline.finished import Finished
from atlas.pipeline.reviewing import ScanReview, nearest_knots
from atlas.report.page import Private, Public, ScanFacts, render_pages
from atlas.report.views import TemplateView

FILE = "report.html"
_MOST_FLAWED = 0.1  # of a template's weight; more than this also distorts the maps of its good scans


def write_reports(
    finished: Finished,
    model: Model,
    measured: Measured,
    views: Sequence[TemplateView],
    reviews: Sequence[ScanReview],
    progress: Progress,
) -> bytes:
    """Write the full report. Return the shareable page, which says nothing about single scans."""
    knots, ages, nearest = finished.knots, finished.kernel.ages, nearest_knots(finished)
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
