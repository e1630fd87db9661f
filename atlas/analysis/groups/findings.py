"""What a comparison finds, by structure and by voxel, in the units in which it is reported."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from atlas.analysis.groups.design import Design
from atlas.analysis.groups.inference import Estimates, estimate, permute
from atlas.analysis.groups.space import Space
from atlas.errors import InputError


@dataclass(frozen=True, eq=False)
class Structures:
    COLUMNS: ClassVar = ("index", "name", "effect", "low", "high", "p", "p_fdr", "level", "people")

    names: Sequence[tuple[int | None, str]]  # with the index of each
    estimates: Estimates
    in_per_cent: bool

    @classmethod
    def of(cls, design: Design, names: Sequence[tuple[int | None, str]], values: np.ndarray) -> Self:
        """Test the logs of `values` (scans, structures). A measure that can be negative keeps its unit."""
        is_positive = not (values <= 0).any()
        return cls(names, estimate(design, np.log(values) if is_positive else values), is_positive)

    def rows(self, levels: Sequence[str]) -> list[dict[str, Any]]:
        """One for each level and structure. A number has no levels."""
        found, rows = self.estimates, []
        sizes = np.array([found.effect, found.low, found.high])
        figures = np.array([*(per_cent(sizes) if self.in_per_cent else sizes), found.p, found.p_fdr])
        for k, n in np.ndindex(found.p.shape):
            numbers = [float(f"{value:.5g}") if np.isfinite(value) else None for value in figures[:, k, n]]
            cells = *self.names[n], *numbers, levels[k] if levels else None, int(found.people[n])
            rows.append(dict(zip(self.COLUMNS, cells, strict=True)))
        return rows


@dataclass(frozen=True, eq=False)
class Maps:
    """Each is (contrasts, X, Y, Z). Outside the `mask` of tested voxels, effect and t are 0, and p is 1."""

    effect: np.ndarray
    t: np.ndarray
    p_fwe: np.ndarray
    mask: np.ndarray

    @classmethod
    def of(
        cls,
        design: Design,
        space: Space,
        values: np.ndarray,
        known: np.ndarray,
        permutations: int,
        seed: int,
        *,
        is_log: bool,
    ) -> Self:
        """Test the points at which all `values` (scans, points) exist, and fill the `known` voxels.

        The effect on a logarithm is given in per cent.
        """
        tested = np.ptp(values, axis=0) > 0  # False for NaN
        if not tested.any():
            raise InputError("The scans do not differ in any voxel.")
        found = permute(design, values[:, tested], permutations, seed)
        mask = known & (space.spread(np.ones(tested.sum()), tested) > 0)
        effect, t = (
            np.array([space.spread(row, tested) * mask for row in rows]) for rows in (found.effect, found.t)
        )
        p_fwe = np.ones_like(t)
        p_fwe[:, mask] = found.p_fwe(t[:, mask])
        return cls(per_cent(effect) if is_log else effect, t, p_fwe, mask)


def per_cent(log_ratio: np.ndarray) -> np.ndarray:
    return 100 * np.expm1(log_ratio)
