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
from atlas.groupwise.placement import KnotMap, Placement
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

    knot_map: KnotMap
    log_jacobian: Image  # at the knot of `knot_map`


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
        facts = {n: scan.intensities[name] for n, scan in enumerate(scans) if name in scan.intensities}
        mode = modes if isinstance(modes, str) else modes.get(name, "scale")
        if name in keeping_units(scans):
            mode = "none"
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


def keeping_units(scans: Sequence[Summary]) -> list[str]:
    """The channels that keep their units in most of the scans that have them."""
    votes = defaultdict(list)
    for name, own in (pair for scan in scans for pair in scan.intensities.items()):
        votes[name].append(own.keeps_units)
    return [name for name, own in votes.items() if 2 * sum(own) >= len(own)]


def shape_of(placement: Placement, growth: Growth, expected: Field | None = None) -> Shape:
    """`expected` is the part of the scan's velocity that covariates explain."""
    knot_map, values = placement.knot_map(growth), bounded_jacobian(field.exp(placement.velocity)).log()
    if expected is not None:
        values -= bounded_jacobian(field.exp(expected)).log()
    own = Image(values, placement.velocity.grid)
    return Shape(knot_map, _carried(own, growth.flow(knot_map.knot, placement.age)))


def sum_terms(knot: float, terms: Iterable[Term], growth: Growth, contents: Contents) -> Sums:
    """The sums over some of a knot's scans, taken one scan at a time."""
    growth, means = growth.remembering(), _Means(contents)
    for term in terms:
        means.add(term, knot, growth)
    return means.sums()


def finish(parts: Iterable[Sums], contents: Contents) -> Template:
    """The template, from the sums over all of its scans."""
    means = _Means(contents)
    for part in parts:
        means.merge(part)
    return means.template()


class _Means:
    """Everything that a template averages, over the scans so far."""

    def __init__(self, contents: Contents) -> None:
        self.contents, self.brain, self.log_jacobian = contents, WeightedMean(spread=False), WeightedMean()
        self.channels: defaultdict[str, WeightedMean] = defaultdict(WeightedMean)
        self.votes: dict[str, tuple[Votes, Tensor]] = {}

    def add(self, term: Term, knot: float, growth: Growth) -> None:
        scan, knot_map = term.scan, term.shape.knot_map
        warp = Warp(
            knot_map.affine, knot_map.finely_from_knot(knot, growth), self.contents.grid, growth.size(knot)
        )
        seen = warp.coverage(scan.first) * term.weight
        counted = seen * warp.jacobian
        mask = sampling.linear(scan.mask.data, warp.points(scan.mask.grid))
        self.brain.add(mask, counted)
        carried = _carried(term.shape.log_jacobian, growth.flow(knot, knot_map.knot))
        self.log_jacobian.add(warp.spread(carried), seen)
        for name, units in term.units.items():
            channel = scan.channels[name]
            values = warp.values(channel.image).mul_(units.gain)
            if units.bias:
                values += mask * units.bias if units.masked else units.bias
            share = counted if channel is scan.first else warp.coverage(channel) * warp.jacobian * term.weight
            self.channels[name].add(values, share)
        for name, labels in scan.labels.items():
            self._votes(name, counted).add(labels.data, warp.points(labels.grid), counted)

    def merge(self, part: Sums) -> None:
        self.brain.merge(part.mask)
        self.log_jacobian.merge(part.log_jacobian)
        for name, sums in part.channels.items():
            self.channels[name].merge(sums)
        for name, own in part.labels.items():
            self._votes(name, own.total).merge(own.boxes, own.flat)

    def sums(self) -> Sums:
        channels = {name: mean.sums for name, mean in self.channels.items()}
        labels = {name: LabelSums(cast.boxes, cast.flat, total) for name, (cast, total) in self.votes.items()}
        return Sums(self.brain.sums, self.log_jacobian.sums, channels, labels)

    def template(self) -> Template:
        contents, votes = self.contents, self.votes
        present = {name: self.channels[name] for name in contents.channels if name in self.channels}
        means = {name: mean.mean() for name, mean in present.items()}
        return Template(
            contents.grid,
            {name: _array(sharpened(mean) if contents.sharpen else mean) for name, mean in means.items()},
            {name: _array(mean.deviation()) for name, mean in present.items()},
            _array(self.brain.mean().clamp(0, 1)),
            _array(self.log_jacobian.mean()),
            _array(self.log_jacobian.deviation()),
            {name: _probabilities(*votes[name]) for name in contents.label_values if name in votes},
            {name: _array(mean) for name, mean in means.items() if contents.sharpen},
        )

    def _votes(self, name: str, weight: Tensor) -> Votes:
        """A label set's votes, once `weight` has been added to that of its voters."""
        if name not in self.votes:
            empty = Votes(self.contents.label_values[name], self.contents.grid.shape, weight.device)
            self.votes[name] = empty, torch.zeros_like(weight)
        self.votes[name][1].add_(weight)
        return self.votes[name][0]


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
