"""Writes the record of a finished build, which `Finished` reads."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from atlas.errors import ScanWarning
from atlas.execution.deferred import fetch, locate
from atlas.execution.runner import Runner
from atlas.geometry.grid import Grid
from atlas.groupwise.options.covariates import Effects
from atlas.groupwise.round import Round
from atlas.groupwise.state import AtlasState
from atlas.groupwise.template import Template
from atlas.io.files import atomic
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.preparation import Prepared
from atlas.pipeline.verdicts import Assessed, Tried
from atlas.pipeline.work.finished import Finished
from atlas.pipeline.work.record import FILE, Address, BuildRecord, KernelRecord, ScanRecord, read_record
from atlas.recipe.model import Recipe


def record_build(
    runner: Runner,
    plan: Plan,
    folder: Path,
    prepared: Prepared,
    state: AtlasState,
    effects: Effects,
    templates: Sequence[Template],
    history: Sequence[Round],
    grid: Grid,
) -> Finished:
    """Write `work/build.json`, with the address of each stored result, and return the finished build."""

    addresses = partial(_addresses, runner, folder)
    places = [member.placement for member in state.members]
    velocities: dict[int, list[tuple[float, Address]]] = {}
    for row, place, address in zip(
        state.membership.scans, places, addresses([p.velocity for p in places]), strict=True
    ):
        velocities.setdefault(row, []).append((place.age, address))
    affines = {row: place.affine for row, place in zip(state.membership.scans, places, strict=True)}
    scans = [
        ScanRecord(
            prepared=address,
            affine=affines[row].tolist(),
            velocities=velocities[row],
            brain_volume=summary.brain_volume,
            label_volumes={name: list(volumes.items()) for name, volumes in summary.label_volumes.items()},
        )
        for row, (address, summary) in enumerate(
            zip(addresses(prepared.scans), prepared.summaries, strict=True)
        )
    ]
    doubts: dict[str, list[str]] = {}
    for finding in (finding for finding in plan.findings if isinstance(finding, ScanWarning)):
        for id in finding.scans:
            doubts.setdefault(id, []).append(finding.reason)
    kernel = {name: v.tolist() if isinstance(v, np.ndarray) else v for name, v in asdict(plan.kernel).items()}
    record = BuildRecord(
        recipe=_resolved(plan),
        cohort=plan.cohort,
        kernel=KernelRecord(**kernel),
        has_ages=plan.has_ages,
        anatomy=prepared.anatomy,
        knots=plan.knots,
        drivers=list(plan.drivers.items()),
        settings=plan.schedule.from_scratch(max(0, (len(history) or plan.recipe.rounds) - 1)),
        grid=grid.to_json(),
        rounds=list(history),
        warnings=[finding.message for finding in plan.findings if finding.severity == "warning"],
        doubts=doubts,
        log_stretches=state.growth.log_stretches.tolist(),
        centre=state.growth.centre.tolist(),
        steps=addresses([state.growth.steps[k] for k in range(len(plan.knots) - 1)]),
        stretch_effects=effects.log_stretches.tolist(),
        velocity_effects=list(map(addresses, effects.velocities)),
        templates=addresses(templates),
        scans=scans,
    )
    return _written(folder, record)


def record_left_out(
    runner: Runner, finished: Finished, left_out: Sequence[Assessed], tries: Sequence[Tried]
) -> Finished:
    """Add the poor fits to a build's record, so that they can be exported."""
    record, addresses = read_record(finished.folder), partial(_addresses, runner, finished.folder)
    scans = [
        ScanRecord(
            prepared=addresses([tried.scan])[0],
            affine=each.affine.tolist(),
            velocities=[(fetch(runner, tried.placement.age), addresses([tried.placement.velocity])[0])],
            brain_volume=0,
            label_volumes={},
        )
        for each, tried in zip(left_out, tries, strict=True)
    ]
    more = {"scans": [*record.scans, *scans], "left_out": [each.scan for each in left_out], "key": ""}
    return _written(finished.folder, record.model_copy(update=more))


def _addresses(runner: Runner, folder: Path, placeholders: Sequence[Any]) -> list[Address]:
    return [[path.relative_to(folder).as_posix(), *route] for path, route in locate(runner, placeholders)]


def _written(folder: Path, record: BuildRecord) -> Finished:
    key = hashlib.sha256(_dumps(record).encode()).hexdigest()[:32]
    with atomic(folder / FILE) as temporary:
        temporary.write_text(_dumps(record.model_copy(update={"key": key})), encoding="utf-8")
    return Finished(folder, key)


def _resolved(plan: Plan) -> Recipe:
    registration = plan.recipe.registration.suited(plan.resolution, plan.shape).model_copy(
        update={"channels": plan.drivers}
    )
    ages = list(plan.knots) if plan.has_ages else None
    return plan.recipe.model_copy(
        update={"registration": registration, "ages": ages, "resolution": plan.resolution}
    )


def _dumps(record: BuildRecord) -> str:
    return json.dumps(record.model_dump(), default=str)
