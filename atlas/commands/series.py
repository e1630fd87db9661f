"""`atlas series`: the change along one series of scans."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from atlas.execution import device as devices
from atlas.execution.progress import Progress
from atlas.io.text import listing
from atlas.pipeline.planning.series import PRIORS, SIMILARITIES, SeriesPlan, option_problems, plan_series
from atlas.release.outputs import output_folder


@devices.falls_back_to_cpu
def time_series(
    table: Path | str,
    out: Path | str,
    *,
    method: str = "muster",
    similarity: str | None = None,
    prior: str | None = None,
    smoothness: float = 1.0,
    ages: Sequence[float | str] | None = None,
    settings: Mapping[str, Any] | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Path:
    """Register the scans of a cohort table as one series, write the results into `out`, and return it.

    `method` is "muster", "demons" or "growth". `similarity` and `prior` default to the method's own, and
    `smoothness` is relative to its default. Images between visits are made at `ages`, or else midway.
    `settings` holds the dotted recipe keys that concern the input, such as `resolution`.
    """
    problems = list(option_problems(method, similarity, prior, smoothness))
    plan = plan_series(table, ages, settings or {}, problems)
    progress = progress or Progress()
    for warning in plan.warnings:
        progress.note(f"warning: {warning}")
    options = {
        "method": method,
        "similarity": similarity or SIMILARITIES[method][0],
        "smoothness": smoothness,
    }
    with devices.using(device):
        folder = output_folder(out)
        _run(plan, options | ({"prior": prior or PRIORS[0]} if method == "demons" else {}), folder, progress)
    return folder


def _run(plan: SeriesPlan, options: dict[str, Any], folder: Path, progress: Progress) -> None:
    from atlas.commands.series_output import SeriesWriter
    from atlas.geometry.field import Field
    from atlas.geometry.image import label_volumes
    from atlas.io.scans import read_scan
    from atlas.registration.guides import channel_weights, choose_guides
    from atlas.registration.scan import only
    from atlas.series import visits
    from atlas.series.alignment import align_visits
    from atlas.series.methods import estimate
    from atlas.series.model import SeriesSettings
    from atlas.series.trajectory import Trajectory

    def begin(name: str, share: float) -> None:
        progress.phase(name, share)
        progress.expect([])

    begin(f"Aligning {len(plan.times)} visits", 0.1)
    driver, recipe = next(iter(plan.drivers)), plan.recipe
    quantitative = recipe.template.quantitative(plan.cohort.channels)
    scans = [
        read_scan(
            {driver: v.images[driver], **v.images}, v.mask, v.labels, v.background, v.ignore, quantitative
        )
        for v in plan.cohort.scans
    ]
    scans = visits.masked_alike(scans, plan.times)
    leading = [only(scan, [driver]).to(devices.current()) for scan in scans]
    alignment = align_visits(leading, plan.resolution, search=recipe.registration.pose == "search")
    scans = visits.evened(
        scans, alignment, [name for name in plan.cohort.channels if name not in quantitative]
    )
    for visit, scan in zip(plan.cohort.scans, scans, strict=True):
        for note in scan.notes:
            progress.note(f"warning: scan {visit.id}: {note}")
    present = {
        name: {label for scan in scans for label in label_volumes(scan.labels[name])}
        for name in plan.drivers
        if name in plan.cohort.label_sets
    }
    guides = choose_guides(present, recipe.registration.guides)
    driving = [only(scan, plan.drivers, guides).to(devices.current()) for scan in scans]
    begin(f"Registering with {options['method']}", 0.6)
    weights = channel_weights(plan.drivers, guides)
    motion = estimate(alignment.series(driving, plan.times, weights), SeriesSettings(**options))
    begin("Writing the results", 0.3)
    steps = [Field(step.vectors.cpu(), step.grid) for step in motion.steps]
    writer = SeriesWriter(plan, scans, Trajectory(alignment, plan.times, steps), folder)
    writer.write(None if motion.template is None else motion.template.cpu(), options)
    if writer.folded:
        progress.note(f"warning: the brain folds in {listing(writer.folded, 3)}. Try a greater smoothness.")
