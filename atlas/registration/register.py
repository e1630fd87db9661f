"""Registers two prepared scans: pose, affine, then deformable. Any of these parts may be given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.transform import Transform
from atlas.registration import padding, quality
from atlas.registration.affine.search import align_images, align_regions, as_given
from atlas.registration.methods import demons, shooting, svffd
from atlas.registration.pair import Pair
from atlas.registration.pairing import pair_up, working_grid
from atlas.registration.pyramid import pyramid_depth
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings

POSES = ("search", "headers")

# Each returns the velocity v for which moving∘exp(v) matches fixed, refined from a start on any grid.
METHODS: dict[str, Callable[[Pair, Settings, Field | None], Field]] = {
    "svffd": svffd.register,
    "demons": demons.register,
    "shooting": shooting.register,
}


@dataclass(frozen=True, eq=False)
class Start:
    """What is known before a registration. By default nothing is, and every pose is tried."""

    affine: np.ndarray | None = None
    is_final: bool = False  # whether `affine` is kept as it is, or refined
    velocity: Field | None = None
    trust_headers: bool = False  # without `affine`: whether only the pose that the headers give is tried


@dataclass(frozen=True, eq=False)
class Registration:
    """The point map affine∘exp(velocity), from the fixed scan's space to the moving scan's."""

    affine: np.ndarray
    velocity: Field
    pair: Pair  # the images as they were compared
    dense: bool = False  # whether flows are integrated on every voxel, which halves the inverse's error
    logarithm_error: dict[str, float] | None = None  # mm, if the method found a map and not a velocity

    def forward(self) -> Transform:
        """The map that resamples the moving scan into the fixed one's anatomy."""
        return Transform(self.affine, self._flow(1))

    def inverse(self) -> Transform:
        return Transform(displacement=self._flow(-1), before=np.linalg.inv(self.affine))

    def agreement(self, *, halved: bool = True) -> float:
        """The mean local correlation of the registered images, by default at half their resolution."""
        return quality.agreement(self.pair, self.velocity, halved=halved)

    def _flow(self, time: float) -> Field:
        if self.dense:
            return field.exp(self.velocity.on(self.pair.grid), time)
        return field.exp_finely(self.velocity, time)


def align(
    fixed: PreparedScan,
    moving: PreparedScan,
    start: np.ndarray | None = None,
    *,
    search: bool = False,
    anatomical: bool = False,
) -> np.ndarray:
    """The affine A for which moving(A·x) matches fixed(x), from `start` or else from the headers' pose.

    `search` tries every other pose too. `anatomical` corrects the result for the brain's interior.
    """
    unknown = fixed.unknown, moving.unknown
    if moving.is_region:
        return align_regions(fixed.image, moving.image, start, search=search, unknown=unknown)
    if start is None and not search:
        start = as_given(fixed.image, moving.image)
    return align_images(
        fixed.image, moving.image, start, search=search, anatomical=anatomical, unknown=unknown
    )


def register(
    fixed: PreparedScan,
    moving: PreparedScan,
    settings: Settings,
    start: Start | None = None,
    *,
    weights: Sequence[float] = (1.0,),
    grid: Grid | None = None,
    pad_with_fluid: bool = False,
    dense: bool = False,
) -> Registration:
    """Register two scans by all their channels and label sets, each with one of `weights`.

    They are compared on `grid`, by default around the fixed scan's anatomy. `pad_with_fluid` adds the second
    channel of `padding`. `dense` integrates the maps on every voxel, which is slower and more exact.
    """
    start = start or Start()
    matrix = start.affine
    if matrix is None or not start.is_final:
        matrix = align(fixed, moving, matrix, search=matrix is None and not start.trust_headers)
    ours, theirs, weights = fixed.driver(), moving.driver(), tuple(weights)
    grid = grid or working_grid(ours)
    if pad_with_fluid:
        ours, theirs, weights = padding.views(ours, theirs)
    pair = pair_up(ours, theirs, matrix, grid, weights, (fixed.unknown, moving.unknown))
    if dense and settings.method == "shooting":
        shot = shooting.match(pair, _for_cold_start(settings, grid), start.velocity)
        velocity = shot.logarithm()
        error = quality.logarithm_error(velocity, shot.displacement, pair.region(0) > 0)
        return Registration(matrix, velocity, pair, dense, error)
    velocity = deform(pair, settings, start.velocity)
    return Registration(matrix, velocity.on(grid.coarser()), pair, dense)


def deform(pair: Pair, settings: Settings, initial: Field | None = None) -> Field:
    """The deformable part alone: the velocity v for which moving∘exp(v) matches fixed."""
    settings = _for_cold_start(settings, pair.grid) if initial is None else settings
    return METHODS[settings.method](pair, settings, initial)


def _for_cold_start(settings: Settings, grid: Grid) -> Settings:
    """The settings with the coarsest level repeated as often as a large image needs."""
    missing = pyramid_depth(grid) - len(settings.iterations)
    return replace(settings, iterations=settings.iterations[:1] * missing + settings.iterations)
