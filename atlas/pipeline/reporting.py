"""The build's last look at itself: report.html, and the version of it that goes into the release."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from atlas.analysis.covariates import Setting
from atlas.analysis.member_fit import MemberFit, Target, measure_fit
from atlas.analysis.misfit import find_misfits
from atlas.analysis.model import Model
from atlas.execution import device
from atlas.execution.runner import Runner
from atlas.execution.tasks import Task
from atlas.io.files import atomic
from atlas.io.text import listing, sentence
from atlas.pipeline.describe import Measured
from atlas.pipeline.finished import Finished
from atlas.report.page import Private, Public, ScanFacts, render_pages
from atlas.report.pictures import Extent
from atlas.report.views import TemplateView, posed_thumbnail, view_template

FILE = "report.html"
_STAGE = "Writing the report"
_BATCH = 6  # scans to a task, or more in a large cohort, whose record takes longer to read


class _Look(NamedTuple):
    fit: MemberFit
    thumbnail: str
    notes: list[str]
    doubts: list[str]


def write_reports(runner: Runner, finished: Finished, model: Model, measured: Measured) -> bytes:
    """Write the builder's report, and return the page without anything about single scans."""
    knots, ages = finished.knots, finished.kernel.ages
    nearest = np.abs(ages[:, None] - knots).argmin(1)
    views, looks = _look(runner, finished, nearest)
    fits = [looks[n].fit for n in range(len(ages))]
    counts = np.bincount(nearest, minlength=len(knots)).tolist()
    public = Public(model, finished.recipe.method, views, counts, [asdict(r) for r in finished.rounds])
    settings = [
        Setting.of(model.covariates, {c.name: scan.metadata[c.name] for c in model.covariates})
        for scan in finished.cohort.scans
    ]
    # Judged by their own masks, which a failed registration cannot disguise, at the typical covariates.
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
    scans = [
        ScanFacts(
            scan.id,
            float(ages[n]),
            int(nearest[n]),
            fits[n],
            misfits[n].with_doubts([*finished.doubts.get(scan.id, ()), *looks[n].doubts]),
            looks[n].thumbnail,
            measured.refined[n],
            measured.partial[n],
            settings[n].values,
            [*looks[n].notes, *_cut(model, measured.partial[n])],
        )
        for n, scan in enumerate(finished.cohort.scans)
    ]
    own, shared = render_pages(
        public, Private(scans, finished.warnings, [finished.kernel.width(a) for a in knots])
    )
    with atomic(finished.folder / FILE) as temporary:
        temporary.write_bytes(own.encode(errors="replace"))
    return shared.encode(errors="replace")


def _cut(model: Model, partial: np.ndarray) -> list[str]:
    names = [model.structures[n][2] for n in np.flatnonzero(partial)]
    return [f"Partly cut off or ignored, and left out of the norms: {listing(names)}."] if names else []


def _look(
    runner: Runner, finished: Finished, nearest: np.ndarray
) -> tuple[list[TemplateView], dict[int, _Look]]:
    """Each knot's view, and each scan's fit to its `nearest` knot with its thumbnail."""
    seen = runner.run(
        Task(_view, finished, knot, stage=_STAGE, io=True) for knot in range(len(finished.knots))
    )
    size, tasks = max(_BATCH, len(nearest) // 64), []
    for knot, (_, target, extent) in enumerate(seen):
        members = np.flatnonzero(nearest == knot).tolist()
        for start in range(0, len(members), size):
            tasks.append(
                Task(_fits, finished, target, extent, members[start : start + size], stage=_STAGE, io=True)
            )
    return [view for view, _, _ in seen], {n: fit for batch in runner.run(tasks) for n, fit in batch.items()}


def _view(finished: Finished, knot: int) -> tuple[TemplateView, Target, Extent]:
    template, driver = finished.template(knot), next(iter(finished.drivers))
    target = Target.of(template, driver, finished.knots[knot], device.current())
    return view_template(template, driver, finished.growth, knot), target, Extent.of(template.mask)


def _fits(finished: Finished, target: Target, extent: Extent, scans: list[int]) -> dict[int, _Look]:
    copies = 2 if finished.recipe.template.symmetric else 1  # a scan shares its weight with its mirror image
    shares = (finished.kernel.weights(target.age) / copies).tolist()

    to_shape = np.linalg.inv(finished.growth.size(target.age))

    def look(n: int) -> _Look:
        scan, placement = finished.prepared(n), finished.placement(n, target.age)
        image = scan.image
        fit = measure_fit(scan, placement, shares[n], finished.growth, target)
        return _Look(
            fit,
            posed_thumbnail(image, placement.affine @ to_shape, finished.grid, extent),
            [sentence(note) for note in scan.notes if note != scan.mask_note],
            [sentence(scan.mask_note)] if scan.mask_note else [],
        )

    return {n: look(n) for n in scans}
