"""The atlas at any age: the neighbouring templates are deformed to that age along growth, then averaged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor

from atlas.analysis import source
from atlas.analysis.source import Atlas
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, sample
from atlas.geometry.transform import Transform
from atlas.groupwise.growth import neighbours
from atlas.groupwise.template import Patch
from atlas.ops import sampling
from atlas.ops.patches import PatchSampler
from atlas.registration.support import LEAST_SUPPORT

_WORLD = Grid((1, 1, 1), np.eye(4))


@dataclass(frozen=True, eq=False)
class _Neighbour:
    knot: int
    share: float
    # (X, Y, Z, 3): where each output voxel lies in this knot's template, in voxels. None: on its own voxel.
    points: Tensor | None

    @cached_property
    def _sampler(self) -> PatchSampler | None:
        return None if self.points is None else PatchSampler(self.points)

    def carry(self, patch: Patch) -> Patch | None:
        """Return this knot's share of a patch of its template on the output grid, if it lands there."""
        if self._sampler is None:
            return patch
        first, values = self._sampler.sample(patch.values, patch.start)
        return Patch(tuple(first.tolist()), values * np.float32(self.share)) if values.size else None


@dataclass(frozen=True, eq=False)
class Blend:
    """The atlas at one age, seen on `grid`. Whatever is asked of it is interpolated once."""

    atlas: Atlas
    age: float
    grid: Grid
    parts: tuple[_Neighbour, ...]

    @classmethod
    def at(
        cls, atlas: Atlas, age: float, grid: Grid | None = None, transform: Transform | None = None
    ) -> Self:
        """`transform` leads from `grid` to the real space of `age`. By default, the templates' own grid."""
        model, grid = atlas.model, grid or atlas.model.grid
        if transform is None and age in model.ages and grid.matches(model.grid):
            return cls(atlas, age, grid, (_Neighbour(model.ages.index(age), 1.0, None),))
        world = None if transform is None else transform.voxels(grid, _WORLD, atlas.device)
        parts = []
        for knot, share in neighbours(model.ages, age).items():
            growth = atlas.growth.transform(age, model.ages[knot])
            points = (
                growth.voxels(grid, model.grid, atlas.device)
                if world is None
                else _landing(growth, world, model.grid)
            )
            parts.append(_Neighbour(knot, share, points))
        return cls(atlas, age, grid, tuple(parts))

    def image(self, kind: str, mode: Literal["linear", "cubic"] = "linear") -> Image:
        volumes = []
        for part in self.parts:
            data = self.atlas.image(part.knot, kind).data
            if part.points is None:
                return Image(data.clone(), self.grid)
            values = sample(data, part.points, mode).clamp_(float(data.amin()), float(data.amax()))
            volumes.append(values * sampling.inside(part.points, data.shape) * part.share)
        return Image(reduce(torch.add, volumes), self.grid)

    @cached_property
    def known(self) -> Tensor:
        """A boolean mask of where enough scans saw the anatomy, in each template that is blended."""
        known = torch.ones(self.grid.shape, dtype=torch.bool, device=self.atlas.device)
        for part in self.parts if self.atlas.model.has_support else ():
            seen = self.atlas.image(part.knot, source.SUPPORT).data >= LEAST_SUPPORT
            if not seen.all():
                known &= seen if part.points is None else sample(seen.float(), part.points) > 0.99
        return known

    def probabilities(self, label_set: str) -> dict[int, Patch]:
        """By label, leaving out those that land nowhere."""
        found = {}
        for label in self.atlas.model.labels[label_set]:
            stored = [(part, self.atlas.probability(part.knot, label_set, label)) for part in self.parts]
            if patch := _blended(stored):
                found[label.index] = patch
        return found


def carried(
    atlas: Atlas, age: float, given: Sequence[tuple[float, float, Mapping[int, Patch]]]
) -> dict[int, Patch]:
    """Blend probabilities that are `given` at other ages, each with its age and its share, along growth."""
    grid, parts = atlas.model.grid, []
    for own, share, patches in given:
        points = None if own == age else atlas.growth.transform(age, own).voxels(grid, grid, atlas.device)
        parts.append((_Neighbour(-1, share, points), patches))
    values = sorted({value for _, patches in parts for value in patches})
    return {
        v: patch for v in values if (patch := _blended([(part, patches.get(v)) for part, patches in parts]))
    }


def _blended(parts: Sequence[tuple[_Neighbour, Patch | None]]) -> Patch | None:
    patches = [moved for part, patch in parts if patch and (moved := part.carry(patch))]
    return trimmed(reduce(Patch.plus, patches)) if patches else None


def _landing(transform: Transform, world: Tensor, target: Grid) -> Tensor:
    """Where world points (..., 3) land, as voxel positions in `target`."""
    points, shift = sampling.transform_points(transform.before, world), transform.displacement
    if shift is not None:
        points += sampling.linear(shift.vectors, sampling.transform_points(shift.grid.inverse, points))
    return sampling.transform_points(target.inverse @ transform.after, points)


def trimmed(patch: Patch) -> Patch:
    """Without the planes of zeros at its sides."""
    rows = patch.values.max(0)
    spans = [np.flatnonzero(each) for each in (patch.values.max((1, 2)), rows.max(1), rows.max(0))]
    if not len(spans[0]):
        return patch
    box = tuple(slice(span[0], span[-1] + 1) for span in spans)
    return Patch(tuple(np.add(patch.start, [span[0] for span in spans]).tolist()), patch.values[box].copy())
