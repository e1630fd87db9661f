"""Vector fields: stationary velocities and displacements, and the calculus between them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from atlas.geometry.grid import Grid
from atlas.ops import filters, sampling

SQUARINGS = 3


@dataclass(frozen=True, eq=False)
class Field:
    """`vectors` (X, Y, Z, 3) in RAS mm: linear between the grid's points, and constant beyond its edges.

    As a displacement u it is the map x → x + u(x). Every operation is differentiable.
    """

    vectors: Tensor
    grid: Grid

    @classmethod
    def zeros(cls, grid: Grid, device: torch.device | str = "cpu") -> Self:
        return cls(torch.zeros((*grid.shape, 3), dtype=torch.float32, device=device), grid)

    @classmethod
    def from_voxels(cls, vectors: Tensor, grid: Grid) -> Self:
        return cls(sampling.transform_vectors(grid.affine, vectors), grid)

    def in_voxels(self) -> Tensor:
        return sampling.transform_vectors(self.grid.inverse, self.vectors)

    def on(self, grid: Grid) -> "Field":
        """The same field, sampled on another grid."""
        if grid is self.grid or grid.matches(self.grid):
            return self
        to_field = self.grid.inverse @ grid.affine
        return Field(sampling.positions(grid.shape, np.zeros((4, 4)), self.vectors, to_field), grid)

    def finer(self) -> "Field":
        """On a grid twice as fine, by cubic interpolation. Linear interpolation flattens a map's detail."""
        bands = [filters.doubling(length) for length in self.grid.shape]
        return Field(filters.separable(self.vectors, bands), self.grid.finer())

    def scaled(self, factor: float) -> "Field":
        return Field(self.vectors * factor, self.grid)

    def plus(self, other: "Field", factor: float = 1.0) -> "Field":
        """self + factor·other, on this field's grid."""
        return Field(self.vectors.add(other.on(self.grid).vectors, alpha=factor), self.grid)


@dataclass(frozen=True, eq=False)
class LazyFields(Sequence[Field]):
    """`length` fields, each made by `read` from its index when it is asked for."""

    length: int
    read: Callable[[int], Field]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        return self.read(range(self.length)[index])


def weighted_sum(terms: Iterable[tuple[float, Field]]) -> Field:
    """Σ weight·field, streamed."""
    total = None
    for weight, term in terms:
        total = term.scaled(weight) if total is None else total.plus(term, weight)
    if total is None:
        raise ValueError("nothing to sum")
    return total


def exp(velocity: Field, time: float = 1.0, squarings: int = SQUARINGS) -> Field:
    """The displacement of a velocity's flow after `time`, by scaling and squaring."""
    vectors, voxel = _along_axes(velocity)
    return _from_axes(sampling.exponential(vectors, squarings, time, voxel), velocity.grid)


def exp_finely(velocity: Field, time: float = 1.0) -> Field:
    """`exp` on a grid twice as fine, for maps that are written out.

    Interpolation errors come from the last squarings, so only those are made on the fine grid.
    """
    fine = velocity.grid.finer()
    vectors, voxel = _along_axes(exp(velocity, time / 8, 0).on(fine))
    return _from_axes(sampling.squared(vectors, 3, voxel), fine)


def compose(outer: Field, inner: Field) -> Field:
    """The displacement of `inner` followed by `outer`, on the grid of `inner`."""
    (a, _), (b, voxel) = _along_axes(Field(outer.on(inner.grid).vectors, inner.grid)), _along_axes(inner)
    return _from_axes(sampling.compose(a, b, voxel), inner.grid)


def compose_cubic(outer: Field, inner: Field) -> Field:
    """`compose` with cubic interpolation, which keeps the detail of `outer`. Not differentiable."""
    to_outer = outer.grid.inverse
    shifts = sampling.transform_vectors(to_outer, inner.vectors)
    points = shifts.add_(
        sampling.affine_positions(inner.grid.shape, to_outer @ inner.grid.affine, shifts.device)
    )
    return Field(sampling.cubic(outer.vectors, points).add_(inner.vectors), inner.grid)


def bch(outer: Field, inner: Field) -> Field:
    """The velocity of exp(outer)∘exp(inner), by Baker-Campbell-Hausdorff to second order."""
    (a, _), (b, voxel) = _along_axes(Field(outer.on(inner.grid).vectors, inner.grid)), _along_axes(inner)
    return _from_axes((a + b).add_(filters.bracket(a, b), alpha=0.5 / voxel), inner.grid)


def log(displacement: Field, iterations: int = 12) -> Field:
    """A velocity whose exponential is close to `displacement`; not every map has an exact one.

    Each iteration adds the residual between the two, evaluated halfway along the flow.
    """
    target = displacement.in_voxels()
    velocity = target
    for _ in range(iterations):
        back = sampling.exponential(velocity, SQUARINGS - 1, -0.5)
        residual = sampling.compose(back, sampling.compose(target, back))
        velocity = velocity.add(filters.gaussian(residual, 0.5), alpha=0.8)
    return Field.from_voxels(velocity, displacement.grid)


def invert(displacement: Field, start: Field | None = None, iterations: int = 20) -> Field:
    """The inverse map by damped fixed-point iteration, from `start` (on its grid) if there is one."""
    grid = displacement.grid if start is None else start.grid
    forward = displacement.on(grid).in_voxels()
    inverse = -forward if start is None else start.in_voxels()
    for _ in range(iterations):
        inverse = inverse.sub(sampling.compose(forward, inverse), alpha=0.5)
    return Field.from_voxels(inverse, grid)


def jacobian(displacement: Field) -> Tensor:
    """The Jacobian determinant (X, Y, Z) of the map, by central differences."""
    return filters.determinant(*_along_axes(displacement))


def _along_axes(field: Field) -> tuple[Tensor, float]:
    """The vectors along the grid's axes, and a voxel's length in their unit. An atlas's need no change."""
    return (field.vectors, field.grid.cube) if field.grid.cube else (field.in_voxels(), 1.0)


def _from_axes(vectors: Tensor, grid: Grid) -> Field:
    return Field(vectors, grid) if grid.cube else Field.from_voxels(vectors, grid)
