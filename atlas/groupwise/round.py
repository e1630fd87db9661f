"""Steps 3 to 6 of the method, which make one round. Everything lies in normalised space."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.field import Field, bch, weighted_sum
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import Growth, neighbours
from atlas.groupwise.placement import Placement
from atlas.groupwise.state import Member
from atlas.groupwise.update import WeightedMean
from atlas.groupwise.warp import bounded_jacobian
from atlas.ops import filters, matching
from atlas.registration.pair import FOREGROUND
from atlas.registration.register import Start, register
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings

TEMPLATE_SMOOTHING = 0.35  # voxels: a scan should be drawn to the anatomy, not to its own noise in the mean
_BRIGHT, _DIMMING = 1.3, 0.7  # times tissue; and the share that is taken off what lies above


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


def no_motion(grid: Grid) -> Field:
    """The velocity of every scan and growth step before the first round."""
    return Field.zeros(grid.coarser())


def estimate_growth(
    earlier: Image, later: Image, start: Field | None, weights: Sequence[float], settings: Settings
) -> Field:
    """Step 3: the velocity whose flow carries a point of one template to the same anatomy in the next."""
    fixed, moving = PreparedScan.of(earlier), PreparedScan.of(later)
    given = Start(np.eye(4), is_final=True, velocity=start)
    return register(fixed, moving, settings, given, weights=weights, grid=earlier.grid).velocity


def register_member(
    member: Member,
    templates: Mapping[int, Image],
    growth: Growth,
    weights: Sequence[float],
    settings: Settings,
    *,
    warm: bool,
) -> Registered:
    """Step 4: a scan's velocity to the template at its own age, from its last one if `warm`."""
    place = member.placement
    template = template_at(place.age, growth, templates)
    start = Start(place.affine, is_final=True, velocity=place.velocity if warm else None)
    found = register(
        PreparedScan.of(template), _dimmed(member.scan), settings, start, weights=weights, grid=template.grid
    )
    return Registered(found.velocity, found.agreement())


def template_at(age: float, growth: Growth, templates: Mapping[int, Image]) -> Image:
    """The working template at any age: its neighbours carried there along growth, and blended."""
    parts = []
    for knot, share in neighbours(growth.knots, age).items():
        image, flow = templates[knot], growth.flow(age, growth.knots[knot])
        moved = image if flow is None else resample(image, image.grid, Transform(displacement=flow), "cubic")
        parts.append(share * moved.data)
    return Image(sum(parts[1:], parts[0]), image.grid)


def mean_velocity(knot: float, members: Iterable[tuple[float, Placement]], growth: Growth) -> Field:
    """Step 5: a knot's bias, the Log-Euclidean mean of its maps to the scans, by their shape weights.

    Each map is the growth on the way to the scan's age, and then the scan's own velocity.
    """
    total, shares = None, np.zeros(len(growth.knots) - 1)
    for weight, place in members:
        total = place.velocity.scaled(weight) if total is None else total.plus(place.velocity, weight)
        shares += weight * growth.shares(knot, place.age)
    assert total is not None, "every knot has a member"
    for step in np.flatnonzero(shares).tolist():
        total = total.plus(growth.steps[step], shares[step])
    return total


def centre_member(velocity: Field, biases: Iterable[tuple[float, Field]]) -> Field:
    """Step 5: a scan's velocity once its template has moved by the `biases` of the knots around it."""
    return bch(velocity, weighted_sum(biases).scaled(-1))


def carry_step(step: Field, before: Field, after: Field) -> Field:
    """Step 5: a growth step once the templates at its ends have moved by exp(before) and exp(after)."""
    return bch(after, bch(step, before.scaled(-1)))


def sum_members(
    knot: float, members: Iterable[tuple[float, Member]], growth: Growth, grid: Grid
) -> list[Tensor]:
    """Step 6: Σ w·|J|·m and Σ w·|J|·m·(I∘φ) over some members, for kernel weight w and coverage m.

    These only drive registration, so images are interpolated linearly, and weights on the lattice.
    """
    mean, lattice, growth = WeightedMean(spread=False), grid.coarser(), growth.remembering()
    upsampling = [matching.upsampling(n) for n in grid.shape]
    for weight, member in members:
        place = member.placement
        image = _dimmed(member.scan).driver().smoothed_for(grid.moved(place.affine).voxel_size)
        deformation = place.coarse_deformation(growth, knot, squarings=4).on(lattice)
        points = Transform(place.affine, deformation).voxels(lattice, image.grid, image.data.device)
        values = [matching.warp_to(layer, points, grid.shape) for layer in image.data.unbind(3)]
        shares = bounded_jacobian(deformation) * member.scan.first.covers(points) * weight
        mean.add(torch.stack(values, -1), filters.separable(shares, upsampling))
    return mean.sums


def update_template(parts: Iterable[list[Tensor]], grid: Grid) -> Image:
    """Step 6: T = Σ w·|J|·m·(I∘φ) / Σ w·|J|·m, from the sums over all of a knot's members."""
    mean = WeightedMean(spread=False)
    for sums in parts:
        mean.merge(sums)
    return Image(filters.gaussian(mean.mean(), TEMPLATE_SMOOTHING), grid)


def summarise(knots: Iterable[tuple[Image, Image, Field]], similarities: Sequence[float]) -> Round:
    """The round's figures, from each knot's template before and after it and the knot's bias."""
    changes, sizes = [], []
    for before, after, bias in knots:
        old, new = before.data[..., 0], after.data[..., 0]
        changes.append(float((old - new).square().sum() / new.square().sum()))
        anatomy = new[::2, ::2, ::2] > FOREGROUND
        sizes.append(3 * float(bias.vectors[tuple(map(slice, anatomy.shape))][anatomy].square().mean()))
    return Round(float(np.mean(changes)) ** 0.5, float(np.mean(sizes)) ** 0.5, float(np.mean(similarities)))


def _dimmed(scan: PreparedScan) -> PreparedScan:
    """With its brightest voxels toned down, so that one scan's fluid or vessels do not rule the mean."""

    def dim(image: Image) -> Image:
        return Image((image.data - _BRIGHT).relu_().mul_(-_DIMMING).add_(image.data), image.grid)

    return replace(scan, channels={n: replace(c, image=dim(c.image)) for n, c in scan.channels.items()})
