"""What the tasks of a round do on a worker: read their inputs, call the model, and return a record."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from atlas.execution import device
from atlas.execution.store import Stored
from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.groupwise import unbias
from atlas.groupwise.averaging import add_to_working_template, template_at, working_template
from atlas.groupwise.update import WeightedMean
from atlas.pipeline import records
from atlas.pipeline.prepare import stored_driver
from atlas.pipeline.state import GrowthPart, Member
from atlas.registration.methods import register
from atlas.registration.pair import FOREGROUND, Pair
from atlas.registration.pairing import pull
from atlas.registration.quality import agreement
from atlas.registration.settings import Settings

Record = dict[str, Any]
Terms = Sequence[tuple[float, Stored]]


def no_motion(grid: Grid) -> Record:
    return records.pack_field(Field.zeros(grid.coarser()))


def register_templates(
    earlier: Stored, later: Stored, start: Stored | None, weights: tuple[float, ...], settings: Settings
) -> Record:
    a, b = records.image(earlier, "template"), records.image(later, "template")
    step = register(
        Pair(a.data, b.data, a.grid, weights), settings, None if start is None else records.field(start)
    )
    return records.pack_field(step.on(a.grid.coarser()))


def fit_series(
    method: str, templates: list[Stored], knots: Sequence[float], starts: list[Stored] | None, weights: Any
) -> Record:
    from atlas.series.methods import estimate_steps

    images = [records.image(template, "template") for template in templates]
    steps = estimate_steps(
        method, images, knots, None if starts is None else list(map(records.field, starts)), weights
    )
    return {
        f"step.{k}": records.pack_field(step.on(images[0].grid.coarser())) for k, step in enumerate(steps)
    }


def pick_step(series: Stored, index: int) -> Record:
    return series[f"step.{index}"]


def register_scan(
    member: Member,
    templates: Mapping[int, Stored],
    growth: GrowthPart,
    drivers: Mapping[str, float],
    settings: Settings,
    first: bool,
) -> Record:
    fixed = template_at(
        member.age, growth.load(), {k: records.image(t, "template") for k, t in templates.items()}
    )
    moving, seen = pull(stored_driver(member.prepared, list(drivers)).image, member.affine, fixed.grid)
    pair = Pair(fixed.data, moving.data, fixed.grid, tuple(drivers.values()), seen.data)
    velocity = register(pair, settings, None if first else records.field(member.velocity)).on(
        fixed.grid.coarser()
    )
    return records.pack_field(velocity) | {"similarity": agreement(pair, velocity)}


def mean_velocity(terms: Terms) -> Record:
    return records.pack_field(_weighted_sum(terms))


def centre_scan(velocity: Stored, bias: Terms) -> Record:
    return records.pack_field(unbias.centred(records.field(velocity), _weighted_sum(bias)))


def carry_step(step: Stored, before: Stored, after: Stored) -> Record:
    return records.pack_field(unbias.carried(*map(records.field, (step, before, after))))


def add_up(
    members: Sequence[tuple[float, Member]], part: GrowthPart, knot: float, grid: Grid, drivers: list[str]
) -> Record:
    growth, mean = part.load().remembering(), WeightedMean(spread=False)
    for weight, member in members:
        own, flow = field.exp(records.field(member.velocity), squarings=4), growth.flow(knot, member.age)
        deformation = own if flow is None else field.compose(own, flow)
        channel = stored_driver(member.prepared, drivers)
        add_to_working_template(mean, channel, member.affine, deformation, grid, weight)
    return {"sums": mean.sums}


def merge(parts: Sequence[records.Record], grid: Grid) -> Record:
    mean = WeightedMean(spread=False)
    for part in parts:
        mean.merge([torch.as_tensor(total, device=device.current()) for total in part["sums"]])
    return records.pack_image("template", working_template(mean, grid))


def average(members: Any, growth: GrowthPart, knot: float, grid: Grid, drivers: list[str]) -> Record:
    return merge([add_up(members, growth, knot, grid, drivers)], grid)


def summarise(before: list[Stored], after: list[Stored], biases: list[Stored], fits: list[Stored]) -> Record:
    changes, sizes = [], []
    for old, new, bias in zip(before, after, biases, strict=True):
        a, b, shift = old["template"][..., 0], new["template"][..., 0], bias["velocity"]
        changes.append(np.square(a - b).sum() / np.square(b).sum())
        anatomy = b[::2, ::2, ::2] > FOREGROUND
        sizes.append(3 * np.square(shift[tuple(map(slice, anatomy.shape))][anatomy]).mean())
    similarity = np.mean([fit["similarity"] for fit in fits])
    return {"change": np.sqrt(np.mean(changes)), "bias": np.sqrt(np.mean(sizes)), "similarity": similarity}


def _weighted_sum(terms: Terms) -> Field:
    return unbias.weighted_sum((weight, records.field(record)) for weight, record in terms)
