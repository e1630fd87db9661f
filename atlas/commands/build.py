"""`atlas build`: from a cohort to a release and its report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from atlas.commands.frames import Table, as_path
from atlas.commands.ownership import Outputs, files_of
from atlas.execution.cluster import open_runner
from atlas.execution.device import falls_back_to_cpu
from atlas.execution.progress import Progress
from atlas.io.path_length import check_length
from atlas.pipeline.planning.plan import make_plan
from atlas.pipeline.planning.space import protect_space
from atlas.release.staging import longest_path


@falls_back_to_cpu
def build(
    source: Table,
    out: Path | str,
    *,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Path:
    """Build an atlas from a cohort of scans. If a build is interrupted, the same call continues it.

    - `source`: A recipe (`.toml`), a cohort table or DataFrame, or a BIDS folder.
    - `out`: The folder to write into.
    - `settings`: Recipe keys to override, by their dotted names, as in `{"kernel.sigma": 1.0}`.
    - `workers`: The number of worker processes. By default, as many as cores and memory allow.
    - `scheduler`: The address or scheduler file of a running dask cluster, to do the work there.
    - `device`: "cpu", "cuda" (an NVIDIA GPU), or "auto", which uses a GPU if a suitable one is found.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the folder `out`. It then holds the atlas in `release/`, a quality report in `report.html`, the
    tables `scans.tsv`, `volumes.tsv` and, with a quantitative channel, `means.tsv`, and
    intermediate results in `work/`, which `export` and `evaluate` need.

    The input is checked first, so bad input raises `InputError` before any long work.
    """
    progress, folder = progress or Progress(), Path(out).absolute()
    with as_path(source) as path:
        plan = make_plan(path, settings, remote=scheduler is not None)
    protect_space(plan.recipe, folder)
    label_names = {name: plan.cohort.label_names.get(name, {}) for name in plan.cohort.label_sets}
    check_length(longest_path(folder / "release", plan.recipe.name, label_names))
    inputs = files_of(plan.cohort.scans)
    names = ["report.html", "scans.tsv", "volumes.tsv"]
    names += ["means.tsv"] * bool(plan.recipe.template.quantitative(plan.cohort.channels))
    outputs = Outputs("build", folder, names, [path, plan.recipe.cohort, *inputs])
    outputs.check()
    for finding in plan.findings:
        progress.note(f"{finding.severity}: {finding.message}")
    with (
        open_runner(
            folder / "work",
            workers=workers,
            scheduler=scheduler,
            device=device,
            worker_memory=plan.worker_memory,
            core_seconds=plan.core_seconds,
            modules=["atlas.pipeline.build"],
            cluster=plan.recipe.cluster,
            inputs=inputs,
            progress=progress,
        ) as runner,
        outputs.writing(),
    ):
        from atlas.pipeline.build import run_stages  # torch loads while the workers start

        run_stages(runner, plan, folder, progress)
    return folder
