"""Finds label maps that are renumbered or mirrored, by features that do not depend on pose or size."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from atlas.errors import ScanWarning
from atlas.geometry.grid import Grid
from atlas.io.text.strings import listing

_LARGEST, _PEERS = 100, 15  # the most labels used per map, and the most scans that each is compared with
# Differences too large to be anatomical: in log volume, distance from the centre in radii, and log extent.
_UNLIKE = np.array([2.0, 0.35, 0.5])
_LEAST_DISPLACED = 0.12  # of the labels, each counted by the root of its volume

_RENUMBERED = (
    "numbers its labels otherwise than most scans do, so the atlas would average unlike structures. "
    "Renumber the map, or clear its cell."
)
_MIRRORED = (
    "has left and right the other way round than most scans: the header is mirrored, or the labels' sides "
    "are exchanged. Correct it, or leave the scan out with `exclude`."
)


@dataclass(frozen=True, eq=False)
class LabelLayout:
    """The largest labels of a map. Lengths are in radii of gyration of them all, about their centre."""

    values: np.ndarray
    shares: np.ndarray  # of the labelled volume
    centres: np.ndarray  # (L, 3)
    extents: np.ndarray  # each label's own radius of gyration

    @classmethod
    def of(cls, labels: np.ndarray, grid: Grid) -> Self | None:
        """None for a map that is too small, or whose field of view cuts through its labels."""
        places = np.flatnonzero(labels > 0)
        if len(places) < 100 or _is_cut(labels > 0, grid):
            return None
        index = np.array(np.unravel_index(places[:: len(places) // 50_000 | 1], labels.shape)).T
        points = grid.world(index)
        points = (points - points.mean(0)) / np.sqrt(points.var(0).sum())
        values, places, counts = np.unique(labels[*index.T], return_inverse=True, return_counts=True)
        centres = np.column_stack([np.bincount(places, axis) for axis in points.T]) / counts[:, None]
        squares = np.bincount(places, ((points - centres[places]) ** 2).sum(1)) / counts
        kept = np.argsort(-counts, kind="stable")[:_LARGEST]
        return cls(values[kept], counts[kept] / len(index), centres[kept], np.sqrt(squares[kept]) + 0.03)

    def is_renumbered(self, other: Self) -> bool:
        """Whether the maps share few label values, or give shared values to different structures."""
        _, ours, theirs = np.intersect1d(self.values, other.values, return_indices=True)
        if len(ours) < min(len(self.values), len(other.values)) / 2:
            return True
        unlike = np.linalg.norm(self._features()[ours] - other._features()[theirs], axis=-1) > 1
        weights = np.sqrt(self.shares)
        if unlike.sum() < 2 or weights[ours[unlike]].sum() <= _LEAST_DISPLACED * weights.sum():
            return False
        from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

        gaps = np.linalg.norm(self._features()[:, None] - other._features(), axis=-1)
        rows, columns = linear_sum_assignment(gaps)
        matched = np.full(len(self.values), np.inf)
        matched[rows] = gaps[rows, columns]
        displaced = ours[unlike & (matched[ours] < 0.4 * gaps[ours, theirs])]
        return len(displaced) > 1 and weights[displaced].sum() > _LEAST_DISPLACED * weights.sum()

    def is_mirrored(self, other: Self) -> bool:
        """Whether a reflection matches the two maps' label centres far better than any rotation."""
        _, ours, theirs = np.intersect1d(self.values, other.values, return_indices=True)
        if len(ours) < 5:
            return False
        a, b = (points - points.mean(0) for points in (self.centres[ours], other.centres[theirs]))
        spans = np.linalg.svd(a.T @ b, compute_uv=False)
        reflected = (a**2).sum() + (b**2).sum() - 2 * spans.sum()  # a rotation leaves 4·spans[2] more
        return bool(np.linalg.det(a.T @ b) < 0 and spans[2] > max(reflected / 2, 0.03 * spans[0]))

    def _features(self) -> np.ndarray:
        distances = np.linalg.norm(self.centres, axis=1)
        return np.column_stack([np.log(self.shares + 1e-4), distances, np.log(self.extents)]) / _UNLIKE


def _is_cut(labelled: np.ndarray, grid: Grid) -> bool:
    """Whether a face of the grid holds over half as many labelled voxels as the fullest slice beside it."""
    areas = (np.count_nonzero(labelled, axis=tuple({0, 1, 2} - {axis})) for axis in grid.axes)
    return any(2 * max(area[0], area[-1]) > area.max() for area in areas)


def check_layouts(column: str, layouts: Mapping[str, LabelLayout]) -> Iterator[ScanWarning]:
    """Yield a warning for the label maps of one column, given by scan ID, that disagree with most others."""
    for differs, fault in ((LabelLayout.is_renumbered, _RENUMBERED), (LabelLayout.is_mirrored, _MIRRORED)):
        ids = list(layouts)
        peers, odd = ids[:: -(-len(ids) // _PEERS) or 1], []
        for id in ids:
            votes = [differs(layouts[id], layouts[peer]) for peer in peers if peer != id]
            odd += [id] if sum(votes) > len(votes) / 2 else []
        if odd:
            message = f"{listing(odd, 20)}: `{column}` {fault}"
            yield ScanWarning("warning", message, tuple(odd), f"Its `{column}` {fault}")
        layouts = {id: layout for id, layout in layouts.items() if id not in odd}
