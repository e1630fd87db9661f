"""The build's last look at itself: report.html, and the version of it that goes into the release."""

from dataclasses import asdict

import numpy as np

from atlas.execution import device
from atlas.execution.runner import Runner
from atlas.execution.tasks import Task
from atlas.io.files import atomic
from atlas.pipeline.describe import describe
from atlas.pipeline.finished import Finished
from atlas.report.fit import Fit, Target, measure_fit
from atlas.report.page import Private, Public, ScanFacts, render_pages
from atlas.report.views import TemplateView, view_template

FILE = "report.html"
_STAGE = "Writing the report"
_BATCH = 6  # scans to a task, or more in a large cohort, whose record takes longer to read


def write_reports(runner: Runner, finished: Finished) -> bytes:
    """Write the builder's report, and return the page without anything about single scans."""
    knots, ages = finished.knots, finished.kernel.ages
    nearest = np.abs(ages[:, None] - knots).argmin(1)
    views, fits = _look(runner, finished, nearest)
    counts = np.bincount(nearest, minlength=len(knots)).tolist()
    public = Public(
        describe(finished), finished.recipe.method, views, counts, [asdict(r) for r in finished.rounds]
    )
    scans = [
        ScanFacts(
            scan.id,
            float(ages[n]),
            int(nearest[n]),
            fits[n],
            finished.brain_volume(n),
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
) -> tuple[list[TemplateView], dict[int, Fit]]:
    """Each knot's view, and each scan's fit to its `nearest` knot."""
    seen = runner.run(Task(_view, finished, knot, stage=_STAGE) for knot in range(len(finished.knots)))
    size, tasks = max(_BATCH, len(nearest) // 64), []
    for knot, (_, target) in enumerate(seen):
        members = np.flatnonzero(nearest == knot).tolist()
        for start in range(0, len(members), size):
            tasks.append(Task(_fits, finished, target, members[start : start + size], stage=_STAGE))
    return [view for view, _ in seen], {n: fit for batch in runner.run(tasks) for n, fit in batch.items()}


def _view(finished: Finished, knot: int) -> tuple[TemplateView, Target]:
    template, driver = finished.template(knot), next(iter(finished.drivers))
    target = Target.of(template, driver, finished.knots[knot], device.current())
    return view_template(template, driver, finished.growth, knot), target


def _fits(finished: Finished, target: Target, scans: list[int]) -> dict[int, Fit]:
    shares, driver = finished.kernel.weights(target.age).tolist(), next(iter(finished.drivers))

    def fit(n: int) -> Fit:
        scan, placement = finished.prepared(n), finished.placement(n, target.age)
        return measure_fit(
            scan.channels[driver].image, scan.mask, placement, shares[n], finished.growth, target
        )

    return {n: fit(n) for n in scans}
