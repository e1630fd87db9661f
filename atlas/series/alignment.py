"""Bring visits of any pose, grid and size into one space, which has their mean size and shear."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, row_ends
from atlas.registration.affine.search import Moments
from atlas.registration.pair import FOREGROUND
from atlas.registration.pairing import MARGIN, pull
from atlas.registration.register import align
from atlas.registration.scan import PreparedScan
from atlas.series.model import Series


@dataclass(frozen=True, eq=False)
class CommonSpace:
    """`affines[k]` takes the common space into visit k. `grid` holds every visit's anatomy there."""

    affines: list[np.ndarray]
    centre: np.ndarray  # of the anatomy in the common space, mm
    grid: Grid
    view: Grid  # holds every visit at its real size, in the first visit's pose

    @cached_property
    def log_stretches(self) -> np.ndarray:
        return np.array([affine.log_stretch(matrix[:3, :3]) for matrix in self.affines])

    def to_view(self, position: float) -> np.ndarray:
        """The affine from the common space into `view`, at the size of a (fractional) visit `position`."""
        shares = np.maximum(1 - np.abs(np.arange(len(self.affines)) - position), 0)
        stretch = affine.exp_stretch(np.tensordot(shares, self.log_stretches, 1))
        return _posed_like(self.affines[0], stretch, self.centre)

    def series(
        self, scans: Sequence[PreparedScan], times: Sequence[float], weights: tuple[float, ...]
    ) -> Series:
        pulled = [
            pull(scan.driver(), matrix, self.grid, scan.unknown)
            for scan, matrix in zip(scans, self.affines, strict=True)
        ]
        coverage = [seen.data for _, seen in pulled]
        whole = all(bool(seen.all()) for seen in coverage)
        volumes = [image.data for image, _ in pulled]
        return Series(volumes, tuple(times), self.grid, weights, None if whole else coverage)


def align_visits(scans: Sequence[PreparedScan], resolution: float, *, search: bool = True) -> CommonSpace:
    """Chain affines between neighbours. The largest visit is sampled every `resolution` mm."""
    chain = [np.eye(4)]
    for earlier, later in pairwise(scans):
        chain.append(_symmetric_affine(earlier, later, search) @ chain[-1])
    first = scans[0].image.grid
    centre = Moments.of(scans[0].image).centre
    mean = np.mean([affine.log_stretch(matrix[:3, :3]) for matrix in chain], 0)
    affines = [matrix @ affine.from_parts(affine.exp_stretch(-mean), 0.0, centre) for matrix in chain]
    largest = max(np.linalg.det(matrix[:3, :3]) for matrix in affines) ** (1 / len(first.axes))
    common, posed = [], []
    for scan, matrix in zip(scans, affines, strict=True):
        points = affine.apply(np.linalg.inv(matrix), _anatomy(scan.image))
        stretch = affine.exp_stretch(affine.log_stretch(matrix[:3, :3]))
        common.append(points)
        posed.append(affine.apply(_posed_like(affines[0], stretch, centre), points))
    grid = _grid_around(np.concatenate(common), first, resolution / largest)
    return CommonSpace(affines, centre, grid, _grid_around(np.concatenate(posed), first, resolution))


def _symmetric_affine(fixed: PreparedScan, moving: PreparedScan, search: bool) -> np.ndarray:
    """Average the affines of both directions, whose biases in size would add up along the series."""
    forward = align(fixed, moving, search=search)
    backward = align(moving, fixed, np.linalg.inv(forward))
    return forward @ affine.exp(-affine.log(backward @ forward) / 2)


def _posed_like(matrix: np.ndarray, stretch: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """`stretch` about `centre`, then the turn and shift of `matrix`."""
    turn = affine.nearest_rotation(matrix[:3, :3])
    return affine.from_parts(turn @ stretch, affine.apply(matrix, centre) - centre, centre)


def _anatomy(image: Image) -> np.ndarray:
    """World positions (N, 3) whose hull holds the foreground."""
    return image.grid.world(row_ends(np.abs(image.numpy()) > FOREGROUND))


def _grid_around(points: np.ndarray, like: Grid, voxel_size: float) -> Grid:
    """Cubic voxels along the axes of `like`; in its plane, if it is 2D."""
    left, _, right = np.linalg.svd(like.affine[:3, :3] / like.spacing)
    frame = affine.from_parts(left @ right * voxel_size, like.affine[:3, 3])
    indices, thick = affine.apply(np.linalg.inv(frame), points), np.array(like.shape) > 1
    low, high = indices.min(0) * thick, indices.max(0) * thick
    shape = np.ceil(high - low - 1e-3) + 1 + 2 * MARGIN * thick
    return Grid((1, 1, 1), frame).region((low + high - shape + 1) / 2, shape)
