"""Step 2 of the method: bring all scans into one size-normalised space, and lay out its grids.

Every scan is aligned to one seed scan, and then to the mean of its own age.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.groupwise.frame import Frame, grid_around
from atlas.groupwise.growth import Growth
from atlas.groupwise.kernel import Kernel
from atlas.groupwise.options.covariates import Effects, effect_stretches
from atlas.groupwise.survey import Summary
from atlas.groupwise.update import WeightedMean
from atlas.registration.pairing import pull
from atlas.registration.register import align
from atlas.registration.scan import UNSEEN, Channel, PreparedScan
from atlas.registration.support import LEAST_SUPPORT, Supported

MEAN_SCANS = 24  # enough for a mean that is only an affine target


@dataclass(frozen=True, eq=False)
class Space:
    """The result of the affine step, which the rest of the build keeps."""

    affines: np.ndarray  # (N, 4, 4), from normalised space into each scan
    size: Growth  # sizes only, no velocities yet
    working: Grid  # in normalised space, fine enough for the largest brain
    released: Grid  # in real space, large enough for every age


def align_preview(
    target: Supported, preview: PreparedScan, start: np.ndarray | None, search: bool
) -> np.ndarray:
    """Return the affine from a target into a scan.

    Without `search`, no rotations are searched: it starts in the pose of `start`, or of the headers.
    """
    return align(target.as_scan(), preview, start, search=search, anatomical=start is not None)


def affine_mean(channels: Iterable[tuple[float, Channel, np.ndarray]], grid: Grid) -> Supported:
    """Average (weight, channel, affine) triples on `grid`, leaving out each channel's unknown voxels."""
    mean, total = WeightedMean(spread=False), 0.0
    for weight, channel, matrix in channels:
        image, seen = pull(channel.image, matrix, grid, channel.unknown)
        mean.add(image.data[..., 0], (seen.data + UNSEEN) * weight)
        total += weight
    return Supported.of(Image(mean.mean(), grid), mean.sums[0] >= LEAST_SUPPORT * total)


def nearest_scans(kernel: Kernel, age: float) -> dict[int, float]:
    """Return the kernel weights, by scan, of the scans that make the affine mean at `age`."""
    weights = kernel.weights(age)
    return {n: weights[n] for n in np.argsort(-weights, kind="stable")[:MEAN_SCANS].tolist() if weights[n]}


@dataclass(frozen=True, eq=False)
class CohortLayout:
    """Centres frames and lays out grids, from the summaries of a cohort's scans."""

    kernel: Kernel
    scans: Sequence[Summary]
    seed: int

    def centred(self, frame: Frame) -> Frame:
        """Remove the scans' Log-Euclidean mean size from the frame, and turn it to their typical pose."""
        frame = frame.without_size(self.kernel.counts)
        if not self.is_flat:
            return frame.in_typical_pose()
        # A 2D atlas must lie in a coordinate plane, so line up the seed's voxel axes with the world's.
        upright = affine.nearest_rotation(self.scans[self.seed].grid.affine[:3, :3]).T
        placed = affine.apply(frame.affines[self.seed], frame.centre)
        return frame.in_pose_of(affine.from_parts(upright, 0.0, placed) @ frame.affines[self.seed])

    def mean_grid(self, frame: Frame) -> Grid:
        """Return a grid for affine means, as coarse as the seed's preview."""
        spacing = self.scans[self.seed].preview_grid.moved(np.linalg.inv(frame.affines[self.seed])).voxel_size
        return grid_around(self._box(frame), spacing, frame.centre, self._thick)

    def size(self, frame: Frame, knots: tuple[float, ...]) -> Growth:
        """Regress size and shear over age. The result has no velocities."""
        weights = np.array([self.kernel.shape_weights(knot) for knot in knots])
        return Growth(knots, np.tensordot(weights, frame.log_stretches(), 1), frame.centre, ())

    def space(self, frame: Frame, size: Growth, resolution: float) -> Space:
        """Lay out the working and released grids so that they hold the anatomy at every age."""
        largest = np.exp(np.trace(size.log_stretches, axis1=1, axis2=2).max() / self._thick.sum())
        # Line up voxel centres with the seed's, so that scans that share a grid are not interpolated.
        box, seed = self._box(frame), self.scans[self.seed].grid
        through = seed.world(np.round(affine.apply(seed.inverse, frame.centre)))
        working = grid_around(box, resolution / largest, through, self._thick)
        released = grid_around(box, resolution, through, self._thick, self._sizes(frame, size))
        return Space(frame.affines, size, working, released)

    def outline(self, frame: Frame, size: Growth, age: float) -> np.ndarray:
        """Return the low and high corner (2, 3) of the median bounding box at `age`, in its real space."""
        boxes = []
        for n in nearest_scans(self.kernel, age):
            points = affine.apply(size.size(age) @ np.linalg.inv(frame.affines[n]), self.scans[n].outline)
            boxes.append((points.min(0), points.max(0)))
        return np.median(boxes, axis=0)

    @property
    def is_flat(self) -> bool:
        return not self._thick.all()

    @property
    def _thick(self) -> np.ndarray:
        return np.array(self.scans[self.seed].grid.shape) > 1

    def _sizes(self, frame: Frame, size: Growth) -> list[np.ndarray]:
        """Return the size maps that the released grid must hold: each knot's, also at extreme covariates."""
        sizes = [size.size(knot) for knot in size.knots]
        if (terms := self.kernel.terms) is None:
            return sizes
        effects = Effects(size.knots, effect_stretches(self.kernel, size.knots, frame.affines), ())
        extremes = terms[[*terms.argmin(0), *terms.argmax(0)]]
        return sizes + [effects.size(size, knot, row) for knot in size.knots for row in extremes]

    def _box(self, frame: Frame) -> np.ndarray:
        return frame.box([scan.outline for scan in self.scans])
