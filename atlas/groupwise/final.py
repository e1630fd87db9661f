"""The finished templates: step 6 for every channel and label, interpolated once from the scans' voxels."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth
from atlas.groupwise.placement import Placement, Reach
from atlas.groupwise.survey import Summary
from atlas.groupwise.template import Patch, Template
from atlas.groupwise.update import WeightedMean
from atlas.groupwise.warp import Warp, bounded_jacobian
from atlas.ops import filters, sampling
from atlas.ops.labels import Votes
from atlas.registration.scan import PreparedScan


@dataclass(frozen=True)
class Units:
    """A channel in the release's units: gain·value + bias, with the bias only in the brain if `masked`."""

    gain: float
    bias: float
    masked: bool


@dataclass(frozen=True, eq=False)
class Shape:
    """A scan's map, and how it differs from what its age and covariates lead one to expect."""

    reach: Reach
    log_jacobian: Image  # at the knot of `reach`


@dataclass(frozen=True, eq=False)
class Term:
    """One scan's part in a template. The first of `units` is the driving channel's."""

    weight: float
    scan: PreparedScan
    shape: Shape
    units: dict[str, Units]


@dataclass(frozen=True, eq=False)
class Contents:
    """What every template of a build holds."""

    grid: Grid
    channels: tuple[str, ...]
    label_values: dict[str, list[int]]
    sharpen: bool


@dataclass(frozen=True, eq=False)
class LabelSums:
    """The `boxes` and `flat` of a label set's `Votes`, and the weight of all its voters."""

    boxes: np.ndarray
    flat: Tensor
    total: Tensor


@dataclass(frozen=True, eq=False)
class Sums:
    """The `sums` of each `WeightedMean` of a template, over some of its scans."""

    mask: list[Tensor]
    log_jacobian: list[Tensor]
    channels: dict[str, list[Tensor]]
    labels: dict[str, LabelSums]


def release_units(
    scans: Sequence[Summary], channels: Sequence[str], modes: str | Mapping[str, str]
) -> list[dict[str, Units]]:
    """For each scan and channel, from normalised values to those of a typical scan, or back to its own."""
    units: list[dict[str, Units]] = [{} for _ in scans]
    for name in channels:
        mode = modes if isinstance(modes, str) else modes.get(name, "scale")
        facts = {n: scan.intensities[name] for n, scan in enumerate(scans) if name in scan.intensities}
        table = [
            (c.level, c.offset, c.offset + c.level * c.mean, c.level * c.deviation) for c in facts.values()
        ]
        level, offset, mean, deviation = np.percentile(table, 50, axis=0, method="lower").tolist()
        for n, own in facts.items():
            gain = deviation / max(own.deviation, 1e-6)
            units[n][name] = {
                "none": Units(own.level, own.offset, own.stripped),
                "scale": Units(level, offset, own.stripped),
                "zscore": Units(gain, mean - gain * own.mean, True),
            }[mode]
    return units


def shape_of(placement: Placement, growth: Growth, expected: Field | None = None) -> Shape:
    """`expected` is the part of the scan's velocity that covariates explain."""
    reach, values = placement.reach(growth), bounded_jacobian(field.exp(placement.velocity)).log()
    if expected is not None:
        values -= bounded_jacobian(field.exp(expected)).log()
    own = Image(values, placement.velocity.grid)
    return Shape(reach, _carried(own, growth.flow(reach.knot, placement.age)))


def sum_terms(knot: float, terms: Iterable[Term], growth: Growth, contents: Contents) -> Sums:
    """The sums over some of a knot's scans, taken one scan at a time."""
    growth, grid = growth.remembering(), contents.grid
    brain, log_jacobian = WeightedMean(spread=False), WeightedMean()
    channels: defaultdict[str, WeightedMean] = defaultdict(WeightedMean)
    votes: dict[str, tuple[Votes, Tensor]] = {}
    for term in terms:
        scan, reach = term.scan, term.shape.reach
        warp = Warp(reach.affine, reach.finely_from_knot(knot, growth), grid, growth.size(knot))
        seen = warp.coverage(scan.first) * term.weight
        counted = seen * warp.jacobian
        mask = sampling.linear(scan.mask.data, warp.points(scan.mask.grid))
        brain.add(mask, counted)
        log_jacobian.add(warp.spread(_carried(term.shape.log_jacobian, growth.flow(knot, reach.knot))), seen)
        for name, units in term.units.items():
            channel = scan.channels[name]
            values = warp.values(channel.image).mul_(units.gain)
            if units.bias:
                values += mask * units.bias if units.masked else units.bias
            share = counted if channel is scan.first else warp.coverage(channel) * warp.jacobian * term.weight
            channels[name].add(values, share)
        for name, labels in scan.labels.items():
            if name not in votes:
                votes[name] = (
                    Votes(contents.label_values[name], grid.shape, warp.device),
                    torch.zeros_like(counted),
                )
            votes[name][0].add(labels.data, warp.points(labels.grid), counted)
            votes[name][1].add_(counted)
    label_sums = {name: LabelSums(cast.boxes, cast.flat, total) for name, (cast, total) in votes.items()}
    return Sums(
        brain.sums, log_jacobian.sums, {name: mean.sums for name, mean in channels.items()}, label_sums
    )


def finish(parts: Iterable[Sums], contents: Contents) -> Template:
    """The template, from the sums over all of its scans."""
    brain, log_jacobian = WeightedMean(spread=False), WeightedMean()
    channels: defaultdict[str, WeightedMean] = defaultdict(WeightedMean)
    votes: dict[str, tuple[Votes, Tensor]] = {}
    for part in parts:
        brain.merge(part.mask)
        log_jacobian.merge(part.log_jacobian)
        for name, sums in part.channels.items():
            channels[name].merge(sums)
        for name, own in part.labels.items():
            if name not in votes:
                empty = Votes(contents.label_values[name], contents.grid.shape, own.total.device)
                votes[name] = empty, torch.zeros_like(own.total)
            votes[name][0].merge(own.boxes, own.flat)
            votes[name][1].add_(own.total)
    present = {name: channels[name] for name in contents.channels if name in channels}
    return Template(
        contents.grid,
        {name: _array(sharpened(m.mean()) if contents.sharpen else m.mean()) for name, m in present.items()},
        {name: _array(mean.deviation()) for name, mean in present.items()},
        _array(brain.mean().clamp(0, 1)),
        _array(log_jacobian.mean()),
        _array(log_jacobian.deviation()),
        {name: _probabilities(*votes[name]) for name in contents.label_values if name in votes},
        {name: _array(mean.mean()) for name, mean in present.items() if contents.sharpen},
    )


def _probabilities(votes: Votes, total: Tensor) -> dict[int, Patch]:
    total, patches = total.clamp(min=1e-20), {}
    for value, start, cast in votes.patches():
        first, last = bounding_box(cast > 0)
        inner, outer = (tuple(map(slice, first + shift, last + shift + 1)) for shift in (0, start))
        patches[value] = Patch(
            tuple((start + first).tolist()), _array((cast[inner] / total[outer]).clamp(max=1))
        )
    return patches


def _carried(image: Image, flow: Field | None) -> Image:
    """Cubic interpolation keeps the spread, which linear interpolation would lower."""
    return image if flow is None else resample(image, image.grid, Transform(displacement=flow), "cubic")


def sharpened(volume: Tensor, amount: float = 0.25) -> Tensor:
    """The volume minus a share of its Laplacian, kept within its own range."""
    return (volume - amount * filters.laplacian(volume)).clamp(*volume.aminmax())


def _array(volume: Tensor) -> np.ndarray:
    return volume.cpu().numpy()
