"""Write down a build that has finished, for `Finished` to read."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from atlas.execution.runner import Runner
from atlas.execution.tasks import Task
from atlas.geometry.grid import Grid
from atlas.io.files import atomic
from atlas.pipeline import schedule
from atlas.pipeline.finished import FILE, FORMAT_VERSION, Finished, Round
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.state import State


def record_build(
    runner: Runner,
    plan: Plan,
    folder: Path,
    state: State,
    templates: Sequence[Task],
    history: Sequence[Round],
    grid: Grid,
) -> Finished:
    tasks = [*templates, *state.tasks()]
    stored = dict(zip(tasks, runner.compute(tasks), strict=True))
    files = {task: result.path.relative_to(folder).as_posix() for task, result in stored.items()}
    scans: dict[int, dict[str, Any]] = {}
    for scan, member in zip(state.scans, state.members, strict=True):
        facts = {name: stored[member.prepared][name] for name in ("brain_volume", "label_volumes")}
        scans.setdefault(
            scan, {"prepared": files[member.prepared], "affine": member.affine, "velocities": [], **facts}
        )
        scans[scan]["velocities"].append([member.age, files[member.velocity]])
    last_round = max(0, (len(history) or plan.recipe.rounds) - 1)
    record = {
        "format_version": FORMAT_VERSION,
        "recipe": _resolved(plan),
        "cohort": asdict(plan.cohort),
        "kernel": asdict(plan.kernel),
        "has_ages": plan.has_ages,
        "knots": plan.knots,
        "drivers": list(plan.drivers.items()),
        "settings": asdict(schedule.from_scratch(plan.recipe.registration, last_round, plan.resolution)),
        "grid": grid.to_json(),
        "rounds": [asdict(entry) for entry in history],
        "warnings": [finding.message for finding in plan.findings if finding.severity == "warning"],
        "log_stretches": state.size.log_stretches,
        "centre": state.size.centre,
        "steps": [files[step] for step in state.steps],
        "templates": [files[template] for template in templates],
        "scans": [scans[n] for n in range(len(scans))],
    }
    key = hashlib.sha256(_dumps(record).encode()).hexdigest()[:32]
    with atomic(folder / FILE) as temporary:
        temporary.write_text(_dumps(record | {"key": key}), encoding="utf-8")
    return Finished(folder, key)


def _resolved(plan: Plan) -> dict[str, Any]:
    recipe = plan.recipe.model_dump(mode="json")
    recipe["registration"]["channels"] = plan.drivers
    return recipe | {"ages": list(plan.knots) if plan.has_ages else None, "resolution": plan.resolution}


def _dumps(record: dict[str, Any]) -> str:
    return json.dumps(
        record, default=lambda x: x.tolist() if isinstance(x, np.ndarray | np.generic) else str(x)
    )
