"""The affine part of the model: a space without pose or size, and the size of each age. Needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from atlas.geometry import affine
from atlas.geometry.grid import Grid

MARGIN = 5  # voxels around the anatomy
_ALIKE = np.radians(35)  # poses this close are averaged; the others do not affect the atlas's pose


@dataclass(frozen=True, eq=False)
class Frame:
    """`affines` (N, 4, 4) map one shared space into each scan; `centre` is the anatomy's centre there."""

    affines: np.ndarray
    centre: np.ndarray

    def moved(self, change: np.ndarray) -> "Frame":
        """Express the same alignment in a new shared space.

        `change` maps the present space to the new one.
        """
        return Frame(self.affines @ np.linalg.inv(change), affine.apply(change, self.centre))

    def without_size(self, weights: np.ndarray) -> "Frame":
        """Stretch the shared space so that the scans' stretches have the identity as Log-Euclidean mean."""
        frame = self
        for _ in range(3):  # stretches do not commute, so one pass leaves a remainder
            mean = np.average(frame.log_stretches(), axis=0, weights=weights)
            frame = frame.moved(affine.from_parts(affine.exp_stretch(mean), 0.0, frame.centre))
        return frame

    def in_typical_pose(self) -> "Frame":
        """Move the shared space rigidly to where most scans lie in their own world coordinates."""
        rotations = np.array([affine.nearest_rotation(matrix[:3, :3]) for matrix in self.affines])
        flat = rotations.reshape(-1, 9)
        alike = flat @ flat.T >= 1 + 2 * np.cos(_ALIKE)
        popular = np.flatnonzero(alike.sum(1) == alike.sum(1).max())
        majority = alike[max(popular, key=lambda n: np.trace(rotations[n]))]
        position = np.median([affine.apply(matrix, self.centre) for matrix in self.affines[majority]], axis=0)
        rotation = affine.nearest_rotation(rotations[majority].mean(0))
        return self.moved(affine.from_parts(rotation, position - self.centre, self.centre))

    def in_pose_of(self, matrix: np.ndarray) -> "Frame":
        """Move the shared space by the rigid part of the affine `matrix`, taken about the centre."""
        shift = affine.apply(matrix, self.centre) - self.centre
        return self.moved(affine.from_parts(affine.nearest_rotation(matrix[:3, :3]), shift, self.centre))

    def log_stretches(self) -> np.ndarray:
        """Each scan's size and shear (N, 3, 3), without its pose."""
        return np.array([affine.log_stretch(matrix[:3, :3]) for matrix in self.affines])

    def box(self, outlines: Sequence[np.ndarray]) -> np.ndarray:
        """Return the low and high corner (2, 3) around the scans' outline points, without far outliers."""
        points = [
            affine.apply(np.linalg.inv(m), outline) for m, outline in zip(self.affines, outlines, strict=True)
        ]
        extents = np.array([(self.centre - p.min(0), p.max(0) - self.centre) for p in points])
        below, above = np.minimum(extents.max(0), 1.4 * np.percentile(extents, 75, axis=0))
        return np.array([self.centre - below, self.centre + above])


def grid_around(
    box: np.ndarray, spacing: float, through: np.ndarray, thick: np.ndarray, sizes: Sequence[np.ndarray] = ()
) -> Grid:
    """Return an RAS grid around a box (2, 3), or around its images under the affines `sizes`.

    A voxel centre lies on the point `through`. Axes that are `thick` get a margin, and the others one voxel.
    """
    corners = np.array(list(product(*box.T)))
    points = np.concatenate([affine.apply(size, corners) for size in sizes or [np.eye(4)]])
    anchor = np.where(thick, through, box.mean(0))
    low, high = points.min(0) - MARGIN * spacing, points.max(0) + MARGIN * spacing
    return Grid.around(np.where(thick, low, anchor), np.where(thick, high, anchor), spacing, anchor)


def choose_seed(ages: np.ndarray, signatures: np.ndarray) -> int:
    """Return the index of a typical scan near the median age, as the first target of affine registration."""
    middling = np.abs(ages - np.median(ages)) <= np.quantile(np.abs(ages - np.median(ages)), 0.4)
    spread = np.abs(signatures - np.median(signatures, axis=0))
    oddness = (spread / (np.median(spread, axis=0) + 1e-3)).mean(1)
    usual = oddness <= 3 * np.median(oddness)
    return int(np.lexsort((oddness.round(3), ~middling, ~usual))[0])
