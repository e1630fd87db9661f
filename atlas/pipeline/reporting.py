"""The build's last look at itself: report.html, and the version of it that goes into the release."""

from dataclasses import asdict

import numpy as np

from atlas.analysis.member_fit import MemberFit, Target, measure_fit
from atlas.analysis.misfit import find_misfits
from atlas.execution import device
from atlas.execution.runner import Runner
from atlas.execution.tasks import Task
from atlas.io.files import atomic
from atlas.pipeline.describe import describe
from atlas.pipeline.finished import Finished
from atlas.report.page import Private, Public, ScanFacts, render_pages
from atlas.report.pictures import Extent
from atlas.report.views import TemplateView, posed_thumbnail, view_template

FILE = "report.html"
_STAGE = "Writing the report"
_BATCH = 6  # scans to a task, or more in a large cohort, whose record takes longer to read


def write_reports(runner: Runner, finished: Finished) -> bytes:
    """Write the builder's report, and return the page without anything about single scans."""
    knots, ages = finished.knots, finished.kernel.ages
    nearest = np.abs(ages[:, None] - knots).argmin(1)
    views, looks = _look(runner, finished, nearest)
    fits = [looks[n][0] for n in range(len(ages))]
    counts = np.bincount(nearest, minlength=len(knots)).tolist()
    public = Public(
        describe(finished), finished.recipe.method, views, counts, [asdict(r) for r in finished.rounds]
    )
    volumes = [finished.brain_volume(n) for n in range(len(ages))]
    misfits = find_misfits(
        ages=ages,
        correlations=np.array([fit.correlation for fit in fits]),
        profiles=np.array([fit.profile for fit in fits]),
        volumes=np.array(volumes),
        deformations=np.array([fit.deformation for fit in fits]),
        age_unit=public.model.age_unit or "",
    )
    scans = [
        ScanFacts(
            scan.id,
            float(ages[n]),
            int(nearest[n]),
            fits[n],
            misfits[n],
            looks[n][1],
            volumes[n],
            finished.label_volumes(n),
        )
        for n, scan in enumerate(finished.cohort.scans)
    ]
    own, shared = render_pages(
        public, Private(scans, finished.warnings, [finished.kernel.width(a) for a in knots])
    )
    with atomic(finished.folder / FILE) as temporary:
        temporary.write_bytes(own.encode(errors="replace"))
    return shared.encode(errors="replace")


def _look(
    runner: Runner, finished: Finished, nearest: np.ndarray
) -> tuple[list[TemplateView], dict[int, tuple[MemberFit, str]]]:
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


def _fits(
    finished: Finished, target: Target, extent: Extent, scans: list[int]
) -> dict[int, tuple[MemberFit, str]]:
    copies = 2 if finished.recipe.template.symmetric else 1  # a scan shares its weight with its mirror image
    shares, driver = (finished.kernel.weights(target.age) / copies).tolist(), next(iter(finished.drivers))

    to_shape = np.linalg.inv(finished.growth.size(target.age))

    def look(n: int) -> tuple[MemberFit, str]:
        scan, placement = finished.prepared(n), finished.placement(n, target.age)
        image = scan.channels[driver].image
        fit = measure_fit(image, scan.mask, placement, shares[n], finished.growth, target)
        return fit, posed_thumbnail(image, placement.affine @ to_shape, finished.grid, extent)

    return {n: look(n) for n in scans}
