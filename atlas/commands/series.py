"""`atlas series`: the change along one series of scans."""

import shutil
from collections.abc import Mapping, Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

from atlas.commands.frames import Table, as_path
from atlas.commands.ownership import Outputs, files_of
from atlas.execution import device as devices
from atlas.execution.cluster import open_runner
from atlas.execution.progress import Progress
from atlas.io.files import file_stem
from atlas.io.text.strings import listing
from atlas.pipeline.planning.series import (
    PRIORS,
    SIMILARITIES,
    SeriesPlan,
    link_name,
    option_problems,
    plan_series,
)
from atlas.release.outputs import output_folder

_WORK = ".series-work"  # in the folder of results, until they are all written


@devices.falls_back_to_cpu
def time_series(
    table: Table,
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
    """Register the scans of one individual over time, and measure how the brain changes between visits.

    - `table`: A cohort table with one row for each visit, and an age in each row.
    - `out`: The folder to write into.
    - `method`: "muster" matches every visit to every other. "demons" registers each visit to the next.
      "growth" fits one template that deforms through all visits.
    - `similarity`: How images are compared. "muster" takes "silncc" (the default) or "lncc". "demons" takes
      "lncc" (the default), "ssd" or "rc". "growth" takes only "ssd".
    - `prior`: For "demons", whether the change in one interval guides the next: "none" (the default),
      "uniform" or "adaptive".
    - `smoothness`: A factor on the smoothness penalty. Values above 1 give smoother deformations.
    - `ages`: The ages at which to interpolate images. By default they are midway between visits.
    - `settings`: Recipe keys that concern the input, by their dotted names, as in `{"resolution": 1.0}`.
    - `device`: "cpu", "cuda" (an NVIDIA GPU), or "auto", which uses a GPU if a suitable one is found.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the folder `out`. It holds the transforms `A_to_B.nii.gz` between visits, maps of volume change in
    `change/`, propagated labels in `carried/`, interpolated images in `between/`, `volumes.tsv`, the picture
    `series.png`, and `series.json`. If a run is interrupted, the same call continues it.
    """
    problems = list(option_problems(method, similarity, prior, smoothness))
    with as_path(table) as path:
        plan = plan_series(path, ages, settings or {}, problems)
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
    outputs = Outputs("series", folder, _names(plan), [path, *files_of(plan.cohort.scans)])
    outputs.check()
    _run(
        plan,
        options | ({"prior": prior or PRIORS[0]} if method == "demons" else {}),
        outputs,
        device,
        progress,
    )
    shutil.rmtree(folder / _WORK, ignore_errors=True)
    return folder


def _names(plan: SeriesPlan) -> list[str]:
    """The files that may be written."""
    links = [link_name(a, b) for a, b in permutations(plan.cohort.scans, 2)]
    places = ["", "change/", *(f"carried/{file_stem(name)}/" for name in plan.cohort.label_sets)]
    starts = ["growth-template", *(f"between/age-{age:.10g}" for age in plan.between)]
    images = [f"{start}_{file_stem(name)}.nii.gz" for start in starts for name in plan.cohort.channels]
    return [
        "series.json",
        "series.png",
        "volumes.tsv",
        *images,
        *(place + link for place in places for link in links),
    ]


def _run(
    plan: SeriesPlan, options: dict[str, Any], outputs: Outputs, device: str, progress: Progress
) -> None:
    from atlas.commands.series_output import SeriesWriter
    from atlas.pipeline.series import solve
    from atlas.series.model import SeriesSettings

    with (
        open_runner(
            outputs.folder / _WORK, workers=1, device=device, worker_memory=plan.memory, progress=progress
        ) as runner,
        outputs.writing(),
    ):
        solved = solve(runner, plan, SeriesSettings(**options), progress)
        progress.phase("Writing the results", 0.3)
        progress.expect([])
        writer = SeriesWriter(plan, solved, outputs.folder)
        writer.write(solved.motion.template, options)
    if writer.folded:
        progress.note(f"warning: the brain folds in {listing(writer.folded, 3)}. Try a greater smoothness.")
