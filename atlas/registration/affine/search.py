"""Affine and rigid registration from any starting pose.

Gauss-Newton on sampled points. The cost is the share of the moving image's variance that no cubic
function of the fixed image's intensity explains, allowing a linear bias field; so it needs neither
equal contrast nor bias correction. A `Prior` keeps the map's shape and size plausible where the images say
little.
"""

from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np
import torch
from torch import Tensor

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, Interpolation, resample
from atlas.geometry.transform import Transform
from atlas.ops import filters, sampling
from atlas.ops.gram import HIDDEN, alignment_gram
from atlas.registration.affine import pose, sweep
from atlas.registration.affine.prior import Prior
from atlas.registration.pair import FOREGROUND
from atlas.registration.pairing import Unknown
from atlas.registration.similarity.measures import local_correlation

# Resolution levels: the voxel size in radii of gyration of the anatomy, and the most sample points.
_SCOUTING, _SEARCH = (0.16, 500), (0.12, 2000)
COARSE, FINE = (0.07, 8000), (0.033, 20000)
_SCOUTING_STEPS, _FINALISTS, _SEARCH_STEPS = 8, 6, 12
_OVERRELAXATION = 2.0  # different anatomies leave large residuals, and Gauss-Newton then undershoots
_DISTORTION_PENALTY = 20  # a stretched ellipsoid fits in any pose, so 10% distortion costs 20% more
_CORE_SMOOTHING = 0.3  # radii: the smoothing that separates the anatomy's core from its outer layer
_LONGEST_STEP = 0.3  # in radians or radii
_REGION_SHIFT = 0.3  # radii between the starts of a region: a fit finds its way from about half as far
_NEARBY_SHIFT = 0.25  # likewise for a further channel
_REGION_TURN = 1.2  # times the evidence for the given pose, which another one must have


@dataclass(frozen=True, eq=False)
class Moments:
    """The centre and covariance of an image's foreground, in mm."""

    centre: np.ndarray
    covariance: np.ndarray
    radius: float  # of gyration

    @classmethod
    def of(cls, image: Image) -> "Moments":
        stride = max(1, round((image.data.numel() / 100_000) ** (1 / 3)))
        inside = np.abs(image.data[::stride, ::stride, ::stride].detach().cpu().numpy()) > FOREGROUND
        if (count := np.count_nonzero(inside)) > 3:
            powers = [(stride * np.arange(n))[:, None] ** np.arange(3.0) for n in inside.shape]
            sums = np.tensordot(powers[0], powers[1].T @ (inside @ powers[2]), (0, 0))  # of iᵃ·jᵇ·kᶜ
            unit, linear = np.eye(3, dtype=int), image.grid.affine[:3, :3]
            mean = sums[*unit] / count
            spread = (sums[*(unit[:, None] + unit).T] - count * np.outer(mean, mean)) / (count - 1)
            centre, covariance = image.grid.world(mean), linear @ spread @ linear.T
        else:
            centre, covariance = image.grid.corners().mean(0), np.cov(image.grid.corners().T)
        return cls(centre, covariance, float(np.sqrt(np.trace(covariance))))


def align_images(
    fixed: Image,
    moving: Image,
    initial: np.ndarray | None = None,
    *,
    rigid: bool = False,
    search: bool = False,
    anatomical: bool = False,
    unknown: Unknown = (None, None),
) -> np.ndarray:
    """Return the affine A for which moving(A·x) matches fixed(x), by the first channel of normalised images.

    Rotations are searched if there is no `initial` map, or if `search` is set. Only a rigid fit goes on to
    the fine level: different anatomies gain nothing from it. The outline dominates the cost, so `anatomical`
    corrects the map for the interior by a brief deformable registration. That also happens whenever several
    poses are plausible.
    """
    fixed, moving = fixed.channel(0), moving.channel(0)
    ours, theirs = Moments.of(fixed), Moments.of(moving)
    pyramids = (
        _Pyramid(fixed, ours.radius, unknown[0]),
        _Pyramid(moving, ours.radius if rigid else theirs.radius, unknown[1]),
    )
    plane = _plane(fixed)
    motions = _generators("rigid" if rigid else "affine", plane)
    starts = np.array([] if initial is None else [initial]).reshape(-1, 4, 4)
    scale = 1.0 if rigid else theirs.radius / ours.radius
    prior = None if rigid else Prior(scale, plane)
    if initial is None or search:
        starts = np.concatenate([starts, _starts(ours, theirs, scale, plane, moving)])
        starts = _scouted(pyramids, ours, starts, _generators("rigid" if rigid else "similarity", plane))
    fits = _plausible(pyramids, ours, starts, motions, prior)
    if len(fits) > 1:  # a smooth outline fits nearly as well when slightly rotated, so also fit the core
        core = _Level.of(*pyramids, ours, *_SEARCH, core=True)
        fits = pose.with_other_rotations(
            fits, core.refine(fits, _generators("rigid", plane), _SEARCH_STEPS)[0]
        )
    if len(fits) > 1 or anatomical:
        best = pose.choose(pyramids[0].at(COARSE[0]), pyramids[1].at(COARSE[0]), fits, unknown)
        if not rigid and best.is_reliable():
            return best.whole()
        fits = best.matrix[None]
    for size, count in (COARSE, FINE) if rigid else (COARSE,):
        fits = _Level.of(*pyramids, ours, size, count).refine(fits, motions, 12, prior)[0]
    return fits[0]


def align_regions(
    fixed: Image, moving: Image, initial: np.ndarray | None, *, search: bool, unknown: Unknown
) -> np.ndarray:
    """`align_images` for crops and slabs, whose extent tells neither their size nor just where they lie.

    So the map starts at the headers' size, from a lattice of places. With `search`, other poses compete.
    A small overlap is easy to fit, so fits are ranked by their `evidence`.
    """
    fixed, moving = fixed.channel(0), moving.channel(0)
    shown = fixed if unknown[0] is None else Image(fixed.data * (1 - unknown[0].data), fixed.grid)
    ours, plane = Moments.of(shown), _plane(fixed)
    pyramids = _Pyramid(fixed, ours.radius, unknown[0]), _Pyramid(moving, ours.radius, unknown[1])
    level, rigid = _Level.of(*pyramids, ours, *_SEARCH), _generators("rigid", plane)
    places = _lattice(ours, plane, _REGION_SHIFT)

    def best(starts: np.ndarray) -> np.ndarray:
        fits, costs = level.refine(starts, rigid, _SCOUTING_STEPS)
        return fits[level.evidence(fits, costs).argmax()]

    given, *turns = _starts(ours, Moments.of(moving), 1.0, plane, moving)
    starts = [best(given @ places) if initial is None else initial]
    if search:
        starts.append(best(best(np.array(turns)) @ places))
    prior, motions = Prior(1.0, plane), _generators("affine", plane)
    fits, costs = level.refine(np.array(starts), motions, _SEARCH_STEPS, prior)
    first, last = level.evidence(fits, costs)[[0, -1]]
    chosen = fits[-1:] if last > _REGION_TURN * first else fits[:1]
    return _Level.of(*pyramids, ours, *COARSE).refine(chosen, motions, 12, prior)[0][0]


def align_nearby(fixed: Image, moving: Image, outside: Unknown) -> np.ndarray:
    """The rigid map between two images of one head, which may have moved. Points `outside` do not count.

    Without the outline to guide it, a fit finds its way over a short distance only. So it has many starts.
    The cost also falls if a fit slides over the outline, so they are ranked by their local correlation.
    """
    ours, plane = Moments.of(fixed), _plane(fixed)
    pyramids = _Pyramid(fixed, ours.radius, outside[0]), _Pyramid(moving, ours.radius, outside[1])
    level, starts = _Level.of(*pyramids, ours, *_SEARCH), _lattice(ours, plane, _NEARBY_SHIFT)
    fits = level.refine(starts, motions := _generators("rigid", plane), _SCOUTING_STEPS)[0]
    coarse = [pyramid.at(COARSE[0]) for pyramid in pyramids]
    inner = ~pyramids[0].hidden(coarse[0].grid)
    best = max([starts[0], *fits], key=lambda fit: agreement(coarse[0], coarse[1], fit, inner))[None]
    for size, count in COARSE, FINE:
        best = _Level.of(*pyramids, ours, size, count).refine(best, motions, 12)[0]
    return best[0]


def agreement(
    fixed: Image, moving: Image, matrix: np.ndarray, where: Tensor, mode: Interpolation = "linear"
) -> float:
    """The mean squared local correlation under an affine, which holds across contrasts."""
    pulled = resample(moving, fixed.grid, Transform(matrix), mode)
    return float(local_correlation(fixed.data, pulled.data)[where].square().mean())


def _lattice(moments: Moments, plane: np.ndarray, spacing: float) -> np.ndarray:
    """The identity, and the shifts by `spacing` radii along one or more principal axes."""
    shifts = np.array(list(product((0, -1, 1), repeat=plane.shape[1]))) @ _principal(moments, plane).T
    return np.array([affine.from_parts(np.eye(3), spacing * moments.radius * shift) for shift in shifts])


def as_given(fixed: Image, moving: Image) -> np.ndarray:
    """The map that matches two images' centres and sizes, and keeps the pose that their headers give."""
    ours, theirs = Moments.of(fixed.channel(0)), Moments.of(moving.channel(0))
    return affine.from_parts(
        np.eye(3) * theirs.radius / ours.radius, theirs.centre - ours.centre, ours.centre
    )


def find_within(
    part: Image, whole: Image, beyond: Image, given: np.ndarray, *, search: bool
) -> list[np.ndarray]:
    """Return candidate similarity maps from `part` into an image that shows more, such as a brain in a head.

    `beyond` marks the voxels of `part` that do not count. The first map starts near the pose of the headers
    or of the affine `given`. With `search`, the best fit from any other pose follows, if it differs.
    """
    ours, plane = Moments.of(part), _plane(part)
    scales = sweep.scales(Moments.of(whole).radius / ours.radius)
    upright = _starts(ours, ours, 1.0, plane, whole)[0][:3, :3]
    turns = np.array([upright, affine.nearest_rotation(given[:3, :3])])
    turns = np.concatenate([turns, sweep.spread_rotations(_plane(whole)) @ upright])
    expected = sweep.are_near(turns, turns[:2])
    turns, expected = turns[expected | search], expected[expected | search]
    part, whole = sweep.eroded(part), sweep.eroded(whole)
    sweeping = sweep.Sweep(part, beyond.data < 0.5, whole, ours.centre, sweep.VOXEL * ours.radius, turns)
    maps, scores = map(np.array, zip(*map(sweeping.at, scales), strict=True))
    found = list[np.ndarray]()
    for group in filter(np.any, (expected, ~expected)):
        ranked = np.argsort(-scores[:, group], None)[: sweep.FINALISTS]
        starts, correlations = maps[:, group].reshape(-1, 4, 4)[ranked], scores[:, group].ravel()[ranked]
        radius = ours.radius * float(np.linalg.norm(starts[0, :3, :3] @ plane[:, 0]))
        level = _Level.of(_Pyramid(part, ours.radius, beyond), _Pyramid(whole, radius, None), ours, *_SEARCH)
        fits, costs = level.refine(starts, _generators("similarity", plane), _SEARCH_STEPS)
        best = fits[np.argmin(costs - correlations)]  # the cost alone favours leaving the field of view
        if all(np.abs((best - other) @ level.frame).max() > _SEARCH[0] * radius for other in found):
            found.append(best)
    return found


def _scouted(pyramids: "_Pyramids", ours: Moments, starts: np.ndarray, motions: np.ndarray) -> np.ndarray:
    """Return the first of `starts`, and the best distinct poses after a quick, coarse fit of the others."""
    fits, costs = _Level.of(*pyramids, ours, *_SCOUTING).refine(starts[1:], motions, _SCOUTING_STEPS)
    return np.concatenate([starts[:1], fits[pose.distinct(fits, costs, _FINALISTS)]])


def _plausible(
    pyramids: "_Pyramids", ours: Moments, starts: np.ndarray, motions: np.ndarray, prior: Prior | None
) -> np.ndarray:
    """Refine the starts, and return those that their costs cannot rule out. The first is the given pose."""
    fits, costs = _Level.of(*pyramids, ours, *_SEARCH).refine(starts, motions, _SEARCH_STEPS, prior)
    plane = _plane(pyramids[0].images[0])
    return pose.candidates(
        fits, costs * (1 + _DISTORTION_PENALTY * np.array([_distortion(fit, plane) for fit in fits]))
    )


def _distortion(matrix: np.ndarray, plane: np.ndarray) -> float:
    """The variance of the logarithms of a map's stretches: 0 for rotation and scaling."""
    return float(np.log(np.linalg.svd(matrix[:3, :3] @ plane, compute_uv=False)).var())


def _plane(image: Image) -> np.ndarray:
    """Orthonormal world directions (3, D) along which the image extends."""
    axes = list(image.grid.axes)
    return np.eye(3) if len(axes) == 3 else np.linalg.qr(image.grid.affine[:3, axes])[0]


def _generators(kind: str, plane: np.ndarray) -> np.ndarray:
    """A basis (N, 3, 4) of the infinitesimal rigid, similarity or affine motions within `plane`."""
    axes = list(plane.T)
    if kind == "affine":
        linear = [np.outer(a, b) for a in axes for b in axes]
    else:
        linear = [np.outer(a, b) - np.outer(b, a) for n, a in enumerate(axes) for b in axes[:n]]
        linear += [plane @ plane.T] if kind == "similarity" else []
    shifts = [np.column_stack([np.zeros((3, 3)), a]) for a in axes]
    return np.array([np.column_stack([m, np.zeros(3)]) for m in linear] + shifts)


@cache
def _quarter_turns(dimensions: int) -> list[np.ndarray]:
    unit = np.eye(dimensions)
    signed = product(permutations(range(dimensions)), product((1, -1), repeat=dimensions))
    return [turn for order, signs in signed if np.linalg.det(turn := unit[list(order)] * signs) > 0]


def _starts(
    ours: Moments, theirs: Moments, scale: float, plane: np.ndarray, moving: Image
) -> list[np.ndarray]:
    """Return starting maps: no rotation, then quarter turns about the world axes and the principal axes."""
    other = _plane(moving) if len(moving.grid.axes) == plane.shape[1] else plane
    if np.linalg.det(plane.T @ other) < 0:  # or every start would mirror the slice
        other = other[:, ::-1]
    frames = [(plane, other), (_principal(ours, plane), _principal(theirs, other))]
    normal = np.outer(np.cross(*other.T), np.cross(*plane.T)) if plane.shape[1] == 2 else np.zeros((3, 3))
    rotations = [b @ turn @ a.T for a, b in frames for turn in _quarter_turns(plane.shape[1])]
    rotations.insert(0, max(rotations[: len(rotations) // 2], key=np.trace))
    return [
        affine.from_parts(scale * r + normal, theirs.centre - ours.centre, ours.centre) for r in rotations
    ]


def _principal(moments: Moments, plane: np.ndarray) -> np.ndarray:
    axes = np.linalg.eigh(plane.T @ moments.covariance @ plane)[1]
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    return plane @ axes


class _Pyramid:
    def __init__(self, image: Image, radius: float, unknown: Image | None) -> None:
        self.images, self.radius, self.unknown = [image], radius, unknown

    def hidden(self, grid: Grid) -> Tensor:
        """Which voxels of one of the pyramid's grids are unknown."""
        if self.unknown is None:
            return torch.zeros(grid.shape, dtype=torch.bool, device=self.images[0].data.device)
        return resample(self.unknown, grid).data > 0.5

    def at(self, size: float) -> Image:
        """Return the image at the resolution of voxels of `size` radii."""
        wanted = size * self.radius
        while self.images[-1].grid.voxel_size * 2 <= wanted * 1.1:
            self.images.append(self.images[-1].reduced())
        fine_enough = [image for image in self.images if image.grid.voxel_size <= wanted * 1.1]
        image = fine_enough[-1] if fine_enough else self.images[0]
        blur = 0.5 * np.sqrt(np.maximum((wanted / image.grid.spacing) ** 2 - 1, 0))
        return Image(filters.gaussian(image.data, blur), image.grid) if blur.max() > 0.3 else image


_Pyramids = tuple[_Pyramid, _Pyramid]


@dataclass(frozen=True, eq=False)
class _Level:
    points: Tensor  # (N, 4): homogeneous, about the fixed centre, in radii
    frame: np.ndarray  # from those coordinates to the world
    basis: Tensor  # (N, B): the functions of the fixed image that may explain the moving one
    moving: Image  # four channels: the intensity and its derivatives per voxel

    @classmethod
    def of(
        cls, fixed: _Pyramid, moving: _Pyramid, moments: Moments, size: float, count: int, core: bool = False
    ) -> "_Level":
        """Sample at most `count` points in and around the fixed anatomy, or in its `core` alone."""
        ours, theirs = fixed.at(size), moving.at(size)
        region = filters.dilate(ours.data.abs() > FOREGROUND, 2)
        if core:
            solid = (ours.data.abs() > 4 * FOREGROUND).float()
            depth = filters.gaussian(solid, _CORE_SMOOTHING * moments.radius / ours.grid.spacing)
            region = depth > 0.95 * depth.max()
        index = (region & ~fixed.hidden(ours.grid)).nonzero()
        if len(index) > count:  # a golden-ratio sequence, so that the sample has no stripes
            picks = np.sort((np.arange(count) * 0.6180339887 % 1 * len(index)).astype(int))
            index = index[torch.from_numpy(picks).to(index.device)]
        frame = affine.from_parts(np.eye(3) * moments.radius, moments.centre)
        points = sampling.transform_points(np.linalg.inv(frame) @ ours.grid.affine, index.float())
        value = ours.data[index.unbind(1)][:, None].clamp(-1, 3)
        one, centred = torch.ones_like(value), value - 0.7
        basis = torch.cat([one, centred, centred**2, centred**3, value * points], 1)
        stack = [
            theirs.data.masked_fill(moving.hidden(theirs.grid), HIDDEN),
            *(filters.derivative(theirs.data, axis) for axis in range(3)),
        ]
        return cls(torch.cat([points, one], 1), frame, basis, Image(torch.stack(stack, -1), theirs.grid))

    def refine(
        self, starts: np.ndarray, generators: np.ndarray, iterations: int, prior: Prior | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take damped Gauss-Newton steps from each of `starts` (S, 4, 4). Return the best maps and costs."""
        best, costs, trials = starts.copy(), np.full(len(starts), np.inf), starts
        steps, active = np.zeros_like(starts), np.arange(len(starts))
        for _ in range(iterations):
            cost, proposal = self._linearise(trials, generators, prior)
            better = cost < costs[active]
            best[active[better]], costs[active[better]] = trials[better], cost[better]
            steps[active] = np.where(better[:, None, None], proposal, steps[active] / 3)
            active = active[np.abs(steps[active]).max((1, 2)) > 1e-3]
            if not active.size:
                break
            updates = np.linalg.solve(np.eye(4) - steps[active] / 2, np.eye(4) + steps[active] / 2)  # Cayley
            trials = best[active] @ self.frame @ updates @ np.linalg.inv(self.frame)
        return best, costs

    def evidence(self, fits: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """The log-likelihood of each fit, up to a factor. Only points within the moving image add to it."""
        to_voxels = self.points.new_tensor((self.moving.grid.inverse @ fits @ self.frame)[:, :3])
        shares = sampling.inside(self.points @ to_voxels.mT, self.moving.grid.shape).mean(1).cpu().numpy()
        return -shares * np.log(costs.clip(1e-6, 1))

    def _linearise(
        self, matrices: np.ndarray, generators: np.ndarray, prior: Prior | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each map's cost, and its Gauss-Newton step along `generators`."""
        to_voxels = self.moving.grid.inverse @ matrices @ self.frame
        gram = alignment_gram(self.moving.data, to_voxels, self.points, self.basis, 2 * FOREGROUND)
        n, count = self.basis.shape[1], gram[:, :1, :1]
        # The intensity and its derivatives: `residual` without what the basis explains, `centred` mean-free.
        explained = np.linalg.solve(gram[:, :n, :n] + np.eye(n) * 1e-6 * (count + 1), gram[:, :n, n:])
        residual = gram[:, n:, n:] - gram[:, n:, :n] @ explained
        centred = gram[:, n:, n] - gram[:, n:, 0] * gram[:, n, :1] / np.maximum(count[:, 0], 1)
        usable = (count[:, 0, 0] > 0.25 * len(self.points)) & (centred[:, 0] > 1e-6)
        costs = np.where(usable, residual[:, 0, 0] / np.maximum(centred[:, 0], 1e-6), 1.0)
        directions = (to_voxels[:, None, :3, :3] @ generators).reshape(len(matrices), -1, 12)
        hessians = directions @ residual[:, 1:, 1:] @ directions.mT
        damping = 1e-3 * np.trace(hessians, axis1=1, axis2=2) / len(generators) + 1e-9
        gradients = directions @ (residual[:, 1:, 0] - costs[:, None] * centred[:, 1:])[..., None]
        if (
            prior is not None
        ):  # it adds to the logarithm of the cost, whose derivatives are these over `misfit`
            penalties, slopes, curvatures = prior.linearised(matrices, generators)
            misfit = residual[:, :1, :1]
            gradients, hessians = (
                gradients + misfit * slopes,
                hessians + _OVERRELAXATION * misfit * curvatures,
            )
            costs = costs * np.exp(penalties)
        amounts = np.linalg.solve(hessians + np.eye(len(generators)) * damping[:, None, None], gradients)[
            ..., 0
        ]
        steps = np.zeros_like(matrices)
        steps[:, :3] = -_OVERRELAXATION * np.tensordot(amounts * usable[:, None], generators, 1)
        return costs, steps / np.maximum(np.abs(steps).max((1, 2), keepdims=True) / _LONGEST_STEP, 1)
