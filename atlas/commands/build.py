"""`atlas build`: from a cohort to a release and its report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from atlas.execution.cluster import open_runner
from atlas.execution.device import falls_back_to_cpu
from atlas.execution.progress import Progress
from atlas.io.path_length import check_length
from atlas.pipeline.planning.plan import make_plan
from atlas.pipeline.planning.space import protect_space
from atlas.release.staging import longest_path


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
    label_names = {name: plan.cohort.label_names.get(name, {}) for name in plan.cohort.label_sets}
    check_length(longest_path(folder / "release", plan.recipe.name, label_names))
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
