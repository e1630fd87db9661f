"""`atlas evaluate`: the quality figures of a finished build."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from atlas.analysis.quality import figures
from atlas.execution.cluster import open_runner
from atlas.execution.device import falls_back_to_cpu
from atlas.execution.progress import Progress
from atlas.execution.tasks import Task
from atlas.pipeline.work.finished import Finished

FORMAT_VERSION = 1

# Figures that are summarised over ages by something other than their mean.
_SUMMARIES = {"min_jacobian": min, "max_inverse_error_voxels": max, "pairs": sum}
_BYTES_PER_VOXEL = 150
_FEW_VOXELS = 5_000_000  # below this, measuring takes less time than starting workers


@falls_back_to_cpu
def evaluate(
    folder: Path | str, *, workers: int | None = None, device: str = "auto", progress: Progress | None = None
) -> dict[str, Any]:
    """Measure the quality of a finished build: sharpness, label overlap, folding and consistency over age.

    - `folder`: The output folder of `build`, with its `work/` folder. Nothing is written there.
    - `workers`: The number of worker processes. By default, as many as cores and memory allow.
    - `device`: "cpu", "cuda" (an NVIDIA GPU), or "auto", which uses a GPU if a suitable one is found.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the dictionary that `atlas evaluate --json` prints. Its main entries are:

    - `ages`: The measures of each template.
    - `summary`: The same measures over all ages.
    - `rounds`: How much each round changed the atlas, which shows whether it converged.

    A measure that is undefined, such as the label overlap of a single scan, is `None`.
    """
    finished, progress = Finished.open(folder), progress or Progress()
    layout = [_tasks(finished, knot) for knot in range(len(finished.knots))]
    voxels = int(np.prod(finished.grid.shape))
    memory = (1 << 29) + _BYTES_PER_VOXEL * voxels
    if workers is None and voxels * len(finished.cohort.scans) < _FEW_VOXELS:
        workers = 1
    with open_runner(None, workers=workers, device=device, worker_memory=memory, progress=progress) as runner:
        progress.phase("Evaluating", 1.0)
        values = iter(runner.run(task for tasks in layout for task in tasks.values()))
    figures = [_nested({path: next(values) for path in tasks}) for tasks in layout]
    return {
        "format_version": FORMAT_VERSION,
        "method": finished.recipe.method,
        "scans": len(finished.cohort.scans),
        "age_unit": finished.recipe.age_unit if finished.has_ages else None,
        "summary": _summary(figures),
        "ages": [_support(finished, age) | own for age, own in zip(finished.knots, figures, strict=True)],
        "rounds": [{"round": number} | asdict(facts) for number, facts in enumerate(finished.rounds, 1)],
    }


def _tasks(finished: Finished, knot: int) -> dict[tuple[str, ...], Task]:
    """Return one knot's tasks, by the keys under which their figures appear in the result."""

    def task(function: Any, *column: str) -> Task:
        label = f"age {finished.knots[knot]:g}" if finished.has_ages else ""
        return Task(function, finished, knot, *column, stage="Measuring", label=label, gpu=True)

    return {
        **{("intensity", name): task(figures.intensities, name) for name in finished.cohort.channels},
        **{("labels", name): task(figures.labels, name) for name in finished.cohort.label_sets},
        ("maps",): task(figures.maps),
        ("temporal",): task(figures.temporal),
    }


def _nested(figures: dict[tuple[str, ...], Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {"intensity": {}, "labels": {}}
    for (*group, name), values in figures.items():
        (tree[group[0]] if group else tree)[name] = values
    return tree


def _support(finished: Finished, age: float) -> dict[str, Any]:
    return {
        "age": age if finished.has_ages else None,
        "scans": int(np.count_nonzero(finished.kernel.weights(age))),
        "effective_size": finished.kernel.effective_size(age),
    }


def _summary(by_age: list[dict[str, Any]]) -> dict[str, Any]:
    summary = {}
    for name in by_age[0]:
        values = [figures[name] for figures in by_age if figures[name] is not None]
        combine: Any = _summary if isinstance(by_age[0][name], dict) else _SUMMARIES.get(name, _mean)
        summary[name] = combine(values) if values else None
    return summary


def _mean(values: list[float]) -> float:
    return sum(values) / len(values)
