"""Steps 3 to 6 of the method, which make one round. Everything lies in normalised space."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.field import Field, bch, exp, weighted_sum
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth, neighbours
from atlas.groupwise.placement import KnotMap, Placement
from atlas.groupwise.state import Member
from atlas.groupwise.update import WeightedMean
from atlas.groupwise.warp import bounded_jacobian
from atlas.ops import filters, matching
from atlas.registration.pair import FOREGROUND
from atlas.registration.register import Start, register
from atlas.registration.scan import Channel, PreparedScan
from atlas.registration.settings import Settings
from atlas.registration.support import LEAST_SUPPORT, Supported

TEMPLATE_SMOOTHING = 0.35  # voxels; keeps a scan from being registered to its own noise in the mean
_BRIGHT, _DIMMING = 1.3, 0.7  # intensity above 1.3 times the tissue level loses 0.7 of its excess


@dataclass(frozen=True, eq=False)
class Registered:
    velocity: Field
    similarity: float  # the mean local correlation with the template


@dataclass(frozen=True)
class Round:
    """How far one round moved the atlas."""

    change: float  # the root mean square change of the templates, as a fraction of their intensity
    bias: float  # the root mean square of the mean velocities that unbiasing removed, in mm
    similarity: float  # the mean local correlation of the scans with their templates


def zero_velocity(grid: Grid) -> Field:
    """Return the zero velocity that every scan and growth interval has before the first round."""
    return Field.zeros(grid.coarser())


def coarsened(channel: Channel, voxel_size: float) -> Channel:
    """Downsample a scan's channel for the early rounds, to voxels of up to about `voxel_size` mm."""
    return channel.reduced(max(1, int(voxel_size / channel.image.grid.spacing.max() + 0.25)))


def estimate_growth(
    earlier: Supported, later: Supported, start: Field | None, weights: Sequence[float], settings: Settings
) -> Field:
    """Step 3: the velocity whose flow carries a point of one template to the same anatomy in the next."""
    fixed, moving = earlier.as_scan(), later.as_scan()
    given = Start(np.eye(4), is_final=True, velocity=start)
    return register(fixed, moving, settings, given, weights=weights, grid=earlier.image.grid).velocity


def register_member(
    member: Member,
    templates: Mapping[int, Supported],
    growth: Growth,
    weights: Sequence[float],
    settings: Settings,
    *,
    warm: bool,
    coarse: bool = False,
) -> Registered:
    """Step 4: register a scan to the template at its own age, starting from its last velocity if `warm`.

    The velocity lies on the templates' lattice. They are `coarse` in the early rounds.
    """
    place = member.placement
    template = template_at(place.age, growth, templates)
    start = Start(place.affine, is_final=True, velocity=place.velocity if warm else None)
    found = register(
        template.as_scan(), _dimmed(member.scan), settings, start, weights=weights, grid=template.image.grid
    )
    return Registered(found.velocity, found.agreement(halved=not coarse))


def template_at(age: float, growth: Growth, templates: Mapping[int, Supported]) -> Supported:
    """Interpolate the working template at `age`: warp the neighbouring templates along growth, and blend."""
    parts, hidden, growth = [], [], replace(growth, squarings=1)
    for knot, share in neighbours(growth.knots, age).items():
        image, unknown = templates[knot].image, templates[knot].unknown
        if (flow := growth.flow(age, growth.knots[knot])) is not None:
            image = resample(image, image.grid, Transform(displacement=flow), "cubic")
            unknown = unknown and resample(unknown, image.grid, Transform(displacement=flow))
        parts.append(share * image.data)
        hidden += [share * unknown.data] if unknown else []
    unknown = Image(sum(hidden[1:], hidden[0]).round(), image.grid) if hidden else None
    return Supported(Image(sum(parts[1:], parts[0]), image.grid), unknown)


def mean_velocity(knot: float, members: Iterable[tuple[float, Placement]], growth: Growth) -> Field:
    """Step 5: a knot's bias, the Log-Euclidean mean of its maps to the scans, given with shape weights.

    Each map is the growth from the knot to the scan's age, followed by the scan's own velocity.
    """
    total, shares = None, np.zeros(len(growth.knots) - 1)
    for weight, place in members:
        total = place.velocity.scaled(weight) if total is None else total.plus(place.velocity, weight)
        shares += weight * growth.shares(knot, place.age)
    assert total is not None, "every knot has a member"
    for interval in np.flatnonzero(shares).tolist():
        total = total.plus(growth.steps[interval], shares[interval])
    return total


def centre_member(velocity: Field, biases: Iterable[tuple[float, Field]]) -> Field:
    """Step 5: a scan's velocity once its template has moved by the `biases` of the knots around it."""
    return bch(velocity, weighted_sum(biases).scaled(-1))


def unbias_growth(velocity: Field, before: Field, after: Field) -> Field:
    """Step 5: an interval's velocity once the templates at its ends have moved by exp(before), exp(after)."""
    return bch(after, bch(velocity, before.scaled(-1)))


def knot_map_of(placement: Placement, growth: Growth, grid: Grid) -> KnotMap:
    """Step 6: a scan's map φ, on the lattice of `grid`."""
    lattice = grid.coarser()
    if lattice.voxel_size > 1.5 * placement.velocity.grid.voxel_size:  # an early round
        placement, growth = replace(placement, velocity=placement.velocity.on(lattice)), growth.on(lattice)
    knot_map = KnotMap.of(placement, exp(placement.velocity, squarings=2), replace(growth, squarings=1))
    return replace(knot_map, deformation=knot_map.deformation.on(lattice))


def sum_members(
    knot: float, members: Iterable[tuple[float, PreparedScan, KnotMap]], growth: Growth, grid: Grid
) -> list[Tensor]:
    """Step 6: Σ w·|J|·m and Σ w·|J|·m·(I∘φ) over some members, for kernel weight w and coverage m.

    These only drive registration, so images are interpolated linearly, and weights on the lattice.
    """
    mean, lattice = WeightedMean(spread=False), grid.coarser()
    growth = replace(growth.on(lattice), squarings=1).with_cache()
    for weight, scan, knot_map in members:
        image = _dimmed(scan).driver().smoothed_for(grid.moved(knot_map.affine).voxel_size)
        deformation = knot_map.from_knot(knot, growth)
        points = Transform(knot_map.affine, deformation).voxels(lattice, image.grid, image.data.device)
        values = [matching.warp_to(layer, points, grid.shape) for layer in image.data.unbind(3)]
        shares = bounded_jacobian(deformation) * scan.first.covers(points) * weight
        mean.add(
            torch.stack(values, -1) if values[1:] else values[0][..., None],
            filters.enlarge(shares, grid.shape),
        )
    return mean.sums


def update_template(parts: Iterable[list[Tensor]], grid: Grid) -> Supported:
    """Step 6: T = Σ w·|J|·m·(I∘φ) / Σ w·|J|·m, from the sums over all of a knot's members.

    The maps are unbiased, so |J| is 1 on average, and the denominator serves as the support.
    """
    mean = WeightedMean(spread=False)
    for sums in parts:
        mean.merge(sums)
    image = Image(filters.gaussian(mean.mean(), TEMPLATE_SMOOTHING), grid)
    return Supported.of(image, mean.sums[0][..., 0] >= LEAST_SUPPORT)


def summarise(knots: Iterable[tuple[Image, Image, Field]], similarities: Sequence[float]) -> Round:
    """Compute a round's figures from each knot's (template before, template after, bias)."""
    changes, sizes = [], []
    for before, after, bias in knots:
        old, new = before.data[..., 0], after.data[..., 0]
        changes.append(float((old - new).square().sum() / new.square().sum()))
        anatomy = new[::2, ::2, ::2] > FOREGROUND
        vectors = bias.on(after.grid.coarser()).vectors[tuple(map(slice, anatomy.shape))]
        sizes.append(3 * float(vectors[anatomy].square().mean()))
    return Round(float(np.mean(changes)) ** 0.5, float(np.mean(sizes)) ** 0.5, float(np.mean(similarities)))


def _dimmed(scan: PreparedScan) -> PreparedScan:
    """Compress the brightest intensities, so that one scan's fluid or vessels do not dominate the mean."""

    def dim(image: Image) -> Image:
        return Image(image.data.clamp(max=_BRIGHT).lerp_(image.data, 1 - _DIMMING), image.grid)

    return replace(scan, channels={n: replace(c, image=dim(c.image)) for n, c in scan.channels.items()})
