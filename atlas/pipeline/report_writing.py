"""Writes report.html, the cohort's tables, and the report's shareable version for the release."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.norms.z_scores import POOR_FIT, Scoring
from atlas.analysis.quality.outliers import find_misfits
from atlas.execution.progress import Progress
from atlas.io.cohort.model import Scan
from atlas.io.files import atomic
from atlas.io.text.strings import listing
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.quality_control import nearest_knots
from atlas.pipeline.release_model import Measured
from atlas.pipeline.verdicts import Assessed, ages_and_terms
from atlas.pipeline.work.finished import Finished
from atlas.release import tables
from atlas.report.convergence import Convergence
from atlas.report.page import Private, Public, ScanFacts, render_pages
from atlas.report.rendering import rounded
from atlas.report.views import TemplateView

FILE, TABLE = "report.html", "scans.tsv"
_COLUMNS = ("age", "subject", "left_out", "poor_fit", "misfit", "similarity", "doubts", "repairs")


def write_reports(
    finished: Finished,
    whole: Plan,
    model: Model,
    measured: Measured,
    views: Sequence[TemplateView],
    members: Sequence[Assessed],
    left_out: Sequence[Assessed],
    progress: Progress,
) -> bytes:
    """Write the full report. Return the shareable page, which says nothing about single scans.

    `whole` is the plan with the scans that were `left_out`.
    """
    knots, assessed = finished.knots, [*members, *left_out]
    ages, terms = ages_and_terms(whole, [each.scan for each in assessed])
    nearest, signs = nearest_knots(ages, knots), [each.review.signs for each in assessed]
    counts = np.bincount(nearest[: len(members)], minlength=len(knots)).tolist()
    recipe = finished.recipe
    schedule = recipe.registration.schedule(recipe.resolution or finished.grid.voxel_size)
    public = Public(
        model, recipe.method, views, counts, Convergence.of(finished.rounds, schedule, recipe.tolerance)
    )
    misfits = find_misfits(
        ages=ages,
        terms=terms,
        correlations=np.array([own.correlation for own in signs]),
        profiles=np.array([own.profile for own in signs]),
        volumes=np.abs(np.linalg.det([each.affine for each in assessed])),
        deformations=np.array([own.deformation for own in signs]),
        age_unit=model.age_unit or "",
    )
    unmeasured = np.full((len(left_out), len(model.structures)), np.nan)
    volumes, partial = (
        np.vstack([measured.refined, unmeasured]),
        np.vstack([measured.partial, unmeasured > 0]),
    )
    scans = [
        ScanFacts(
            each.scan.id,
            float(ages[n]),
            int(nearest[n]),
            signs[n],
            misfits[n],
            [*each.verdict.sentences, *finished.doubts.get(each.scan.id, ())],
            each.verdict.poor_fit,
            n >= len(members),
            each.review.portrait.judged(each.verdict),
            volumes[n],
            partial[n],
            _setting(model, each.scan).values,
            [*each.review.notes, *_partial_label_notes(model, partial[n])],
            each.review.repairs,
            {name: values[n] for name, values in measured.means.items() if n < len(members)},
        )
        for n, each in enumerate(assessed)
    ]
    for message in _warnings(scans, finished.recipe.keep_poor_fits):
        progress.note(f"warning: {message}")
    _write_tables(finished.folder, whole.cohort.scans, scans, model, measured)
    own, shared = render_pages(
        public, Private(scans, finished.warnings, [finished.kernel.width(a) for a in knots])
    )
    with atomic(finished.folder / FILE) as temporary:
        temporary.write_bytes(own.encode(errors="replace"))
    return shared.encode(errors="replace")


def _warnings(scans: Sequence[ScanFacts], keeps_poor_fits: bool) -> Iterator[str]:
    yield from (
        f"scan {scan.id} is left out as a poor fit. {scan.doubts[0]}" for scan in scans if scan.left_out
    )
    if kept := [scan.id for scan in scans if scan.poor_fit and not scan.left_out]:
        reason = (
            "`keep_poor_fits` is set"
            if keeps_poor_fits
            else "they are over a fifth of the cohort, or the recipe cannot be built without them"
        )
        yield f"poor fits are kept in the atlas, as {reason}: {listing(kept)}. Correct or `exclude` them."
    if suspects := [scan.id for scan in scans if scan.doubts]:
        yield f"the report has doubts about {listing(suspects)}."


def _write_tables(
    folder: Path, scans: Sequence[Scan], facts: Sequence[ScanFacts], model: Model, measured: Measured
) -> None:
    """Write each scan's verdict, and each member's volumes and means. `facts` has the members first."""
    places = {own.id: n for n, own in enumerate(facts)}
    verdicts, volumes, means = [], [], []
    for scan in scans:
        own = facts[n := places[scan.id]]
        verdict = own.left_out, own.poor_fit, round(own.misfit.score, 2), rounded(own.fit.correlation, 3)
        sentences = " ".join(own.doubts), " ".join(own.repairs)
        verdicts.append((scan, [(scan.age, scan.subject, *verdict, *sentences)]))
        if not own.left_out:
            withheld = [POOR_FIT if own.poor_fit else None] * len(model.structures)
            scoring = Scoring(model, own.age, _setting(model, scan), measured.partial[n], withheld)
            volumes.append(
                (scan, tables.volume_rows(scoring.volumes(measured.refined[n], measured.counted[n])))
            )
            scores = scoring.means({name: values[n] for name, values in measured.means.items()})
            means.append((scan, tables.mean_rows(scores)))
    tables.write_by_scan(folder / TABLE, _COLUMNS, verdicts)
    tables.write_by_scan(folder / tables.VOLUMES, tables.VOLUME_COLUMNS, volumes)
    if model.quantitative:
        tables.write_by_scan(folder / tables.MEANS, tables.MEAN_COLUMNS, means)


def _setting(model: Model, scan: Scan) -> Setting:
    return Setting.of(model.covariates, {c.name: scan.metadata[c.name] for c in model.covariates})


def _partial_label_notes(model: Model, partial: np.ndarray) -> list[str]:
    names = [model.structures[n][2] for n in np.flatnonzero(partial)]
    return [f"Partly cut off or ignored, and left out of the norms: {listing(names)}."] if names else []
