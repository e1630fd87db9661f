"""`atlas build`: from a cohort to a release and its report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from atlas.execution.cluster import open_runner
from atlas.execution.device import falls_back_to_cpu
from atlas.execution.progress import Progress
from atlas.pipeline.planning.plan import make_plan
from atlas.pipeline.planning.space import protect_space


@falls_back_to_cpu
def build(
    source: Path | str,
    out: Path | str,
    *,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Path:
    """Build an atlas from a recipe, a cohort table or a BIDS folder, or resume building it.

    Returns the folder `out`, which then holds `release/`, `work/` and `report.html`. `settings`
    overrides recipe keys by their dotted names, as in `{"kernel.sigma": 1.0}`. Bad input raises
    `InputError` before any long work.
    """
    progress, folder = progress or Progress(), Path(out).absolute()
    plan = make_plan(source, settings, remote=scheduler is not None)
    protect_space(plan.recipe, folder)
    for finding in plan.findings:
        progress.note(finding.message)
    with open_runner(
        folder / "work",
        workers=workers,
        scheduler=scheduler,
        device=device,
        worker_memory=plan.worker_memory,
        cluster=plan.recipe.cluster,
        inputs=[path for scan in plan.cohort.scans for path in scan.files.values()],
        progress=progress,
    ) as runner:
        from atlas.pipeline.build import run_stages  # torch loads while the workers start

        run_stages(runner, plan, folder, progress)
    return folder
