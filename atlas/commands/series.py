"""`atlas series`: the change along one series of scans."""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from atlas.execution import device as devices
from atlas.execution.cluster import open_runner
from atlas.execution.progress import Progress
from atlas.io.text.strings import listing
from atlas.pipeline.planning.series import PRIORS, SIMILARITIES, SeriesPlan, option_problems, plan_series
from atlas.release.outputs import output_folder

_WORK = ".series-work"  # in the folder of results, until they are all written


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
    The same call resumes an interrupted one.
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
    devices.choose(device)
    folder = output_folder(out)
    _run(
        plan,
        options | ({"prior": prior or PRIORS[0]} if method == "demons" else {}),
        folder,
        device,
        progress,
    )
    shutil.rmtree(folder / _WORK, ignore_errors=True)
    return folder


def _run(plan: SeriesPlan, options: dict[str, Any], folder: Path, device: str, progress: Progress) -> None:
    from atlas.commands.series_output import SeriesWriter
    from atlas.pipeline.series import solve
    from atlas.series.model import SeriesSettings

    with open_runner(
        folder / _WORK, workers=1, device=device, worker_memory=plan.memory, progress=progress
    ) as runner:
        solved = solve(runner, plan, SeriesSettings(**options), progress)
        progress.phase("Writing the results", 0.3)
        progress.expect([])
        writer = SeriesWriter(plan, solved, folder)
        writer.write(solved.motion.template, options)
    if writer.folded:
        progress.note(f"warning: the brain folds in {listing(writer.folded, 3)}. Try a greater smoothness.")
