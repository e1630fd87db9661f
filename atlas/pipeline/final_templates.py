"""The finished templates: every channel and label, interpolated once from the scans' own voxels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from atlas.execution import device
from atlas.execution.store import Stored
from atlas.execution.tasks import Task
from atlas.geometry.grid import Grid
from atlas.groupwise.averaging import TemplateSums, Units
from atlas.pipeline import records
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.state import GrowthPart, Member, State

Terms = Sequence[tuple[float, Member, Mapping[str, Units]]]


@dataclass(frozen=True, eq=False)
class Contents:
    """What every template of a build holds."""

    grid: Grid
    channels: tuple[str, ...]
    label_values: dict[str, list[int]]
    sharpen: bool


def template_tasks(plan: Plan, scans: Sequence[Stored], state: State, grid: Grid) -> list[Task]:
    values = {
        name: sorted({value for scan in scans for value, _ in scan["label_volumes"].get(name, ())})
        for name in plan.cohort.label_sets
    }
    contents = Contents(grid, plan.cohort.channels, values, plan.recipe.template.sharpen)
    units, tasks, stage = _units(plan, scans), [], "Making templates"
    for k, knot in enumerate(state.knots):
        parts = [
            (
                [(state.weights[k, m], state.members[m], units[state.scans[m]]) for m in group],
                growth,
                knot,
                contents,
            )
            for group, growth in state.parts(k)
        ]
        if len(parts) == 1:
            tasks.append(Task(_whole, *parts[0], stage=stage, cost=len(parts[0][0])))
        else:
            sums = [Task(_part, *part, stage=stage, cost=len(part[0])) for part in parts]
            tasks.append(Task(_merged, sums, contents, stage=stage))
    return tasks


def _units(plan: Plan, scans: Sequence[Stored]) -> list[dict[str, Units]]:
    """For each scan and channel, from normalised values to those of a typical scan, or back to its own."""
    choice, units = plan.recipe.template.normalisation, list[dict[str, Units]]({} for _ in scans)
    for name in sorted(plan.cohort.channels, key=lambda name: name != next(iter(plan.drivers))):
        mode = choice.get(name, "scale") if isinstance(choice, dict) else choice
        facts = {
            n: (scan["channels"][name], *scan["intensities"][name])
            for n, scan in enumerate(scans)
            if name in scan["channels"]
        }
        table = [
            (c["level"], c["offset"], c["offset"] + c["level"] * mean, c["level"] * sd)
            for c, mean, sd in facts.values()
        ]
        level, offset, typical_mean, typical_sd = np.percentile(table, 50, axis=0, method="lower").tolist()
        for n, (channel, mean, sd) in facts.items():
            gain = typical_sd / max(sd, 1e-6)
            units[n][name] = {
                "none": Units(channel["level"], channel["offset"], channel["stripped"]),
                "scale": Units(level, offset, channel["stripped"]),
                "zscore": Units(gain, typical_mean - gain * mean, True),
            }[mode]
    return units


def _sums(terms: Terms, part: GrowthPart, knot: float, contents: Contents) -> TemplateSums:
    sums, growth = (
        TemplateSums(contents.grid, contents.label_values, device.current()),
        part.load().remembering(),
    )
    for weight, member, units in terms:
        sums.add(records.scan(member.prepared), units, member.placement(), growth, knot, weight)
    return sums


def _whole(terms: Terms, growth: GrowthPart, knot: float, contents: Contents) -> dict[str, Any]:
    return _finished(_sums(terms, growth, knot, contents), contents)


def _part(terms: Terms, growth: GrowthPart, knot: float, contents: Contents) -> dict[str, Any]:
    sums = _sums(terms, growth, knot, contents)
    votes = {name: [votes.boxes, votes.flat] for name, votes in sums.votes.items()}
    return {"means": {name: mean.sums for name, mean in sums.means.items()}, "votes": votes}


def _merged(parts: Sequence[Stored], contents: Contents) -> dict[str, Any]:
    here = device.current()
    sums = TemplateSums(contents.grid, contents.label_values, here)
    for part in parts:
        for name, totals in part["means"].items():
            sums.mean(name).merge([torch.from_numpy(total).to(here) for total in totals])
        for name, (boxes, flat) in part["votes"].items():
            sums.votes[name].merge(boxes, torch.from_numpy(flat).to(here))
    return _finished(sums, contents)


def _finished(sums: TemplateSums, contents: Contents) -> dict[str, Any]:
    return records.pack_template(sums.finish(contents.channels, sharpen=contents.sharpen))
