"""Write down a build that has finished, for `Finished` to read."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from atlas.errors import Doubt
from atlas.execution.deferred import locate
from atlas.execution.runner import Runner
from atlas.geometry.grid import Grid
from atlas.groupwise.effects import Effects
from atlas.groupwise.round import Round
from atlas.groupwise.state import AtlasState
from atlas.groupwise.survey import Summary
from atlas.groupwise.template import Template
from atlas.io.files import atomic
from atlas.pipeline.finished import FILE, FORMAT_VERSION, Finished
from atlas.pipeline.planning.plan import Plan
from atlas.registration.scan import PreparedScan


def record_build(
    runner: Runner,
    plan: Plan,
    folder: Path,
    prepared: Sequence[PreparedScan],
    summaries: Sequence[Summary],
    state: AtlasState,
    effects: Effects,
    templates: Sequence[Template],
    history: Sequence[Round],
    grid: Grid,
) -> Finished:
    def addresses(placeholders: Sequence[Any]) -> list[Any]:
        return [[path.relative_to(folder).as_posix(), *route] for path, route in locate(runner, placeholders)]

    scans: list[dict[str, Any]] = [
        {
            "prepared": address,
            "velocities": [],
            "brain_volume": summary.brain_volume,
            "label_volumes": {name: list(volumes.items()) for name, volumes in summary.label_volumes.items()},
        }
        for address, summary in zip(addresses(prepared), summaries, strict=True)
    ]
    places = [member.placement for member in state.members]
    for row, place, address in zip(
        state.membership.scans, places, addresses([p.velocity for p in places]), strict=True
    ):
        scans[row]["affine"] = place.affine
        scans[row]["velocities"].append([place.age, address])
    doubts: dict[str, list[str]] = {}
    for finding in (finding for finding in plan.findings if isinstance(finding, Doubt)):
        for id in finding.scans:
            doubts.setdefault(id, []).append(finding.reason)
    last_round = max(0, (len(history) or plan.recipe.rounds) - 1)
    record = {
        "format_version": FORMAT_VERSION,
        "recipe": _resolved(plan),
        "cohort": asdict(plan.cohort),
        "kernel": asdict(plan.kernel),
        "has_ages": plan.has_ages,
        "knots": plan.knots,
        "drivers": list(plan.drivers.items()),
        "settings": asdict(plan.schedule.from_scratch(last_round)),
        "grid": grid.to_json(),
        "rounds": [asdict(entry) for entry in history],
        "warnings": [finding.message for finding in plan.findings if finding.severity == "warning"],
        "doubts": doubts,
        "log_stretches": state.growth.log_stretches,
        "centre": state.growth.centre,
        "steps": addresses([state.growth.steps[k] for k in range(len(plan.knots) - 1)]),
        "stretch_effects": effects.log_stretches,
        "velocity_effects": list(map(addresses, effects.velocities)),
        "templates": addresses(templates),
        "scans": scans,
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
