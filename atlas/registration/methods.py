"""Deformable registration by any of the methods, alone or after an affine one."""

from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.geometry.transform import Transform
from atlas.registration.affine import align
from atlas.registration.pair import Pair
from atlas.registration.pairing import pair_up, working_grid
from atlas.registration.settings import Settings

METHODS = ("svffd", "demons", "shooting")  # each a module here with a `register` like the one below


def register(pair: Pair, settings: Settings, initial: Field | None = None) -> Field:
    """The velocity v for which moving∘exp(v) matches fixed, refined from `initial` (on any grid)."""
    if initial is None and settings.iterations[0]:
        settings = for_cold_start(settings, pair.grid)
    return import_module(f"atlas.registration.{settings.method}").register(pair, settings, initial)


def for_cold_start(settings: Settings, grid: Grid) -> Settings:
    """With the coarsest level repeated as often as a large image needs."""
    missing = pyramid_depth(grid) - len(settings.iterations)
    return replace(settings, iterations=settings.iterations[:1] * missing + settings.iterations)


def pyramid_depth(grid: Grid) -> int:
    """How many levels it takes to bring the longest side down to about 32 voxels."""
    return 1 + max(0, int(np.ceil(np.log2(max(grid.shape) / 34))))


@dataclass(frozen=True, eq=False)
class Registration:
    """The point map affine∘exp(velocity), from the fixed image's space to the moving image's."""

    affine: np.ndarray
    velocity: Field

    def forward(self) -> Transform:
        """Resamples the moving image into the fixed one's anatomy."""
        return Transform(self.affine, field.exp_finely(self.velocity))

    def inverse(self) -> Transform:
        return Transform(displacement=field.exp_finely(self.velocity, -1), before=np.linalg.inv(self.affine))


def register_images(
    fixed: Image,
    moving: Image,
    settings: Settings,
    weights: tuple[float, ...] = (1.0,),
    matrix: np.ndarray | None = None,
) -> Registration:
    """Affine (unless `matrix` is given), then deformable registration of normalised images in any pose."""
    matrix = align(fixed, moving) if matrix is None else matrix
    pair = pair_up(fixed, moving, matrix, working_grid(fixed), weights)
    return Registration(matrix, register(pair, settings).on(pair.grid.coarser()))
