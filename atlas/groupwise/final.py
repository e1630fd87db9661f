"""The final templates: step 6 for every channel and label, interpolated once from the scans' voxels."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, bounding_box, resample, slabs
from atlas.geometry.transform import Transform
from atlas.groupwise import trend
from atlas.groupwise.growth import Growth
from atlas.groupwise.placement import KnotMap, Placement
from atlas.groupwise.survey import Summary
from atlas.groupwise.template import Patch, Template
from atlas.groupwise.update import WeightedMean
from atlas.groupwise.warp import Warp, bounded_jacobian
from atlas.ops import filters, sampling
from atlas.ops.labels import Ballot, Votes
from atlas.registration.scan import PreparedScan
from atlas.registration.support import LEAST_SUPPORT


@dataclass(frozen=True)
class Units:
    """Converts a channel to released units: gain·value + bias, the bias only in the brain if `masked`."""

    gain: float
    bias: float
    masked: bool


@dataclass(frozen=True, eq=False)
class Shape:
    """A scan's map from its nearest knot, and its log Jacobian beyond what age and covariates explain."""

    knot_map: KnotMap
    log_jacobian: Image  # at the knot of `knot_map`


@dataclass(frozen=True, eq=False)
class Term:
    """One scan's contribution to a template. The first entry of `units` is the driving channel's."""

    weight: float
    scan: PreparedScan
    shape: Shape
    units: dict[str, Units]
    lag: float = 0.0  # the scan's age less the template's, if quantitative channels follow their trend


@dataclass(frozen=True, eq=False)
class Contents:
    """The grid that one template is computed on, and the channels and labels that it holds."""

    grid: Grid
    channels: tuple[str, ...]
    label_values: dict[str, list[int]]
    sharpen: bool
    quantitative: tuple[str, ...] = ()  # these channels follow their trend over age, and are not sharpened


@dataclass(frozen=True, eq=False)
class LabelSums:
    """A label set's partial sums: the `boxes` and `flat` of its `Votes`, and the total weight per voxel."""

    boxes: np.ndarray
    flat: Tensor
    total: Tensor


@dataclass(frozen=True, eq=False)
class Sums:
    """A template's partial sums over some of its scans. Each list is the `sums` of a `WeightedMean`."""

    mask: list[Tensor]
    log_jacobian: list[Tensor]
    channels: dict[str, list[Tensor]]
    labels: dict[str, LabelSums]
    weight: float  # of all these scans


def release_units(scans: Sequence[Summary], modes: Mapping[str, str]) -> list[dict[str, Units]]:
    """Return, by scan and channel, the conversion from normalised intensities to released ones.

    Mode "scale" gives the median scan's level, "zscore" its mean and deviation, and "none" the scan's own
    units.
    """
    units: list[dict[str, Units]] = [{} for _ in scans]
    for name, chosen in modes.items():
        facts = {n: scan.intensities[name] for n, scan in enumerate(scans) if name in scan.intensities}
        mode = "none" if name in keeping_units(scans) else chosen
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
    """Return the channels that keep their own units in at least half of the scans that have them."""
    votes = defaultdict(list)
    for name, own in (pair for scan in scans for pair in scan.intensities.items()):
        votes[name].append(own.keeps_units)
    return [name for name, own in votes.items() if 2 * sum(own) >= len(own)]


def shape_of(placement: Placement, growth: Growth, expected: Field | None = None) -> Shape:
    """Compute a scan's `Shape`. `expected` is the part of its velocity that covariates explain."""
    deformation, growth = field.exp(placement.velocity), growth.with_cache()
    knot_map, values = KnotMap.of(placement, deformation, growth), bounded_jacobian(deformation).log()
    if expected is not None:
        values -= bounded_jacobian(field.exp(expected)).log()
    own = Image(values, placement.velocity.grid)
    return Shape(knot_map, _carried(own, growth.flow(knot_map.knot, placement.age), own.grid))


def around_anatomy(grid: Grid, working: Grid, size: np.ndarray) -> Grid:
    """Return the part of `grid` that holds the `working` grid at one age's `size`.

    A young brain fills little of a grid that holds the oldest. The part keeps the lattice of `grid`, and is
    as far from its left face as from its right one, so that a symmetric atlas stays symmetric.
    """
    corners, last = affine.apply(grid.inverse @ size, working.corners()), np.array(grid.shape) - 1
    before, after = (np.maximum(gap // 2 * 2 - 2, 0) for gap in (corners.min(0), last - corners.max(0)))
    before[0] = after[0] = min(before[0], after[0])
    return grid.region(before, grid.shape - before - after)


def sum_terms(knot: float, terms: Iterable[Term], growth: Growth, contents: Contents) -> Sums:
    """Accumulate the sums over some of a knot's scans, one scan at a time."""
    growth, size, grid = growth.with_cache(), growth.size(knot), contents.grid
    lattice, flows = grid.coarser().moved(np.linalg.inv(size)), dict[float, Field]()
    means = _Means(contents)
    for term in terms:
        own = term.shape.knot_map
        if own.knot not in flows:  # the scans are in order of age, so only the last is kept
            flow, still = growth.flow(knot, own.knot), Field.zeros(lattice, own.deformation.vectors.device)
            flows = {own.knot: still if flow is None else field.compose_cubic(flow, still)}
        warp = Warp(own.affine, field.compose_cubic(own.deformation, flows[own.knot]), grid, size)
        means.add(term, warp, _carried(term.shape.log_jacobian, flows[own.knot], lattice))
        del term, own, warp  # before the next scan is read
    return means.sums()


def finish(parts: Iterable[Sums], contents: Contents) -> Template:
    """Make the template from partial sums that together cover all of its scans."""
    means = _Means(contents)
    for part in parts:
        means.merge(part)
        del part  # before the next is read
    return means.template()


class _Means:
    """The running means of all the volumes of one template."""

    def __init__(self, contents: Contents) -> None:
        self.contents, self.brain, self.log_jacobian = contents, WeightedMean(spread=False), WeightedMean()
        self.channels: defaultdict[str, WeightedMean] = defaultdict(WeightedMean)
        self.votes: defaultdict[str, dict[int, Votes]] = defaultdict(dict)  # by their slab's first plane
        self.totals: dict[str, Tensor] = {}  # the weight of the scans that have each label set
        self.weight = 0.0

    def add(self, term: Term, warp: Warp, log_jacobian: Image) -> None:
        values, self.weight = self.contents.label_values, self.weight + term.weight
        ballots = {
            name: Ballot(labels.data, values[name])
            for name, labels in term.scan.labels.items()
            if name in values
        }
        for first, stop in slabs(warp.grid, warp.device):
            self._add_slab(term, warp.slab(first, stop), log_jacobian, ballots, first)

    def _add_slab(
        self, term: Term, warp: Warp, log_jacobian: Image, ballots: Mapping[str, Ballot], first: int
    ) -> None:
        scan, jacobian, place = term.scan, warp.jacobian(), (first, self.contents.grid.shape[0])
        seen = warp.coverage(scan.first).mul_(term.weight)
        counted = seen * jacobian
        mask = sampling.linear(scan.mask.data, warp.points(scan.mask.grid))
        self.brain.add(mask, counted, *place)
        self.log_jacobian.add(warp.interpolate(log_jacobian), seen, *place)
        for name, units in term.units.items():
            if name not in self.contents.channels:
                continue
            channel = scan.channels[name]
            values = warp.values(channel.image).mul_(units.gain)
            if units.bias:
                values += mask * units.bias if units.masked else units.bias
            share = counted if channel is scan.first else warp.coverage(channel) * jacobian * term.weight
            self.channels[name].add(values, share, *place)
            if name in self.contents.quantitative:
                lags, products = (self.channels[key] for key in trend.moments(name))
                lags.add(values.new_full(values.shape, term.lag), share, *place)
                products.add(values * term.lag, share, *place)
        for name, ballot in ballots.items():
            self._votes(name, counted, first).add(ballot, warp.points(scan.labels[name].grid), counted)

    def merge(self, part: Sums) -> None:
        self.weight += part.weight
        self.brain.merge(part.mask)
        self.log_jacobian.merge(part.log_jacobian)
        for name, sums in part.channels.items():
            self.channels[name].merge(sums)
        for name, own in part.labels.items():
            self._votes(name, own.total, 0).merge(own.boxes, own.flat)

    def sums(self) -> Sums:
        channels, labels = {name: mean.sums for name, mean in self.channels.items()}, {}
        for name, total in self.totals.items():
            votes = Votes.stacked(list(self.votes.pop(name).values()))
            labels[name] = LabelSums(votes.boxes, votes.flat, total)
        return Sums(self.brain.sums, self.log_jacobian.sums, channels, labels, self.weight)

    def template(self) -> Template:
        """The template is blank where its support is low."""
        contents, votes, support = self.contents, self.votes, self.log_jacobian.sums[0] / self.weight
        known = support.clone().ge_(LEAST_SUPPORT)
        present = {name: self._channel(name) for name in contents.channels if name in self.channels}
        means = {name: mean for name, (mean, _) in present.items()}
        sharp = [name for name in means if contents.sharpen and name not in contents.quantitative]
        shown = means | {name: sharpened(means[name]) for name in sharp}
        mask = self.brain.mean().clamp_(0, 1).mul_(known)
        return Template(
            contents.grid,
            {name: _array(image.mul_(known)) for name, image in shown.items()},
            {name: _array(deviation.mul_(known)) for name, (_, deviation) in present.items()},
            _array(mask),
            _array(self.log_jacobian.mean() * (mask > 0)),
            _array(self.log_jacobian.deviation() * (mask > 0)),
            {
                name: _probabilities(votes[name][0], self.totals[name], known)
                for name in contents.label_values
                if name in votes
            },
            {name: _array(mean.mul_(known)) for name, mean in means.items() if contents.sharpen},
            _array(support.clamp_(max=1)),
        )

    def _channel(self, name: str) -> tuple[Tensor, Tensor]:
        """A channel's mean and standard deviation."""
        own = self.channels[name]
        if name in self.contents.quantitative:
            return trend.at_own_age(own, *(self.channels[key] for key in trend.moments(name)))
        return own.mean(), own.deviation()

    def _votes(self, name: str, weight: Tensor, first: int) -> Votes:
        """Add the `weight` of the slab from plane `first` to a label set's total. Return its votes."""
        if name not in self.totals:
            self.totals[name] = weight.new_zeros(self.contents.grid.shape)
        if first not in self.votes[name]:
            x, y, z = weight.shape
            self.votes[name][first] = Votes(self.contents.label_values[name], (x, y, z), weight.device)
        self.totals[name][first : first + len(weight)] += weight
        return self.votes[name][first]


def _probabilities(votes: Votes, total: Tensor, known: Tensor) -> dict[int, Patch]:
    """They are cut out on the CPU, so that a GPU is read back once, and not for each label."""
    total, known, votes.flat, patches = total.clamp(min=1e-20).cpu(), known.cpu(), votes.flat.cpu(), {}
    for value, start, cast in votes.patches():
        cast = cast * known[tuple(map(slice, start, start + cast.shape))]
        if not cast.any():
            continue
        first, last = bounding_box(cast > 0)
        inner, outer = (tuple(map(slice, first + shift, last + shift + 1)) for shift in (0, start))
        patches[value] = Patch(
            tuple((start + first).tolist()), _array((cast[inner] / total[outer]).clamp(max=1))
        )
    return patches


def _carried(image: Image, flow: Field | None, grid: Grid) -> Image:
    """Resample an image through a flow. Cubic, because linear interpolation would lower its variance."""
    return image if flow is None else resample(image, grid, Transform(displacement=flow), "cubic")


def sharpened(volume: Tensor, amount: float = 0.25) -> Tensor:
    """Subtract `amount` times the Laplacian, and clamp to the volume's own range."""
    return (
        filters.laplacian(volume)
        .mul_(-amount)
        .add_(volume)
        .clamp_(float(volume.amin()), float(volume.amax()))
    )


def _array(volume: Tensor) -> np.ndarray:
    return volume.cpu().numpy()
