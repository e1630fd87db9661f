"""The task graph of affine alignment (step 2 of the method)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np

from atlas.execution import device
from atlas.execution.deferred import Streamed, defer, fetch, input_file
from atlas.execution.runner import Runner
from atlas.groupwise.alignment import CohortLayout, Space, affine_mean, align_preview, nearest_scans
from atlas.groupwise.frame import Frame
from atlas.groupwise.options import pairwise
from atlas.groupwise.options.symmetry import symmetric_space
from atlas.groupwise.options.upright import centred_on, mid_plane, upright
from atlas.io.images.scans import read_scan
from atlas.pipeline.anchoring import earlier_space
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.roster import Start
from atlas.registration.scan import Channel, PreparedScan
from atlas.registration.support import Supported


@dataclass(frozen=True, eq=False)
class AffineGraph:
    """Runs the affine registrations of a cohort, on each scan's low-resolution preview."""

    runner: Runner
    plan: Plan
    layout: CohortLayout
    previews: Sequence[PreparedScan]

    def to_seed(self) -> Frame:
        """Align every scan to the seed scan."""
        seed, count = self.layout.seed, len(self.previews)
        found = self._align(
            [Supported(self._channel(seed).image)] * count, [None] * count, "Aligning to one scan"
        )
        return self.layout.centred(Frame(found, self.layout.scans[seed].centre))

    def to_means(self, frame: Frame) -> Frame:
        """Align every scan to the affine mean of its nearest knot, starting from `frame`."""
        means = {knot: self._mean(frame, knot) for knot in self.plan.knots}
        targets = [means[self._nearest_knot(n)] for n in range(len(self.previews))]
        found = self._align(targets, list(frame.affines), "Aligning to the means")
        return self.layout.centred(Frame(found, frame.centre))

    def with_starts(self, frame: Frame, starts: Mapping[str, Start]) -> Frame:
        """Put the scans that a fresh try has placed where it found them."""
        affines = {
            scan.id: matrix for scan, matrix in zip(self.plan.cohort.scans, frame.affines, strict=True)
        }
        placed = [starts[id].among(affines) if id in starts else matrix for id, matrix in affines.items()]
        return self.layout.centred(Frame(np.array(placed), frame.centre)) if starts else frame

    def to_each_other(self, frame: Frame) -> Frame:
        """Align all pairs of scans, and move each by the mean of its maps (the pairwise baseline)."""
        align = defer(pairwise.align_pair, "Aligning pairs", keep=True)
        for _ in range(pairwise.AFFINE_ROUNDS):
            maps = {
                (i, j): align([self.previews[i], self.previews[j]], frame.affines[[i, j]])
                for i, j in combinations(range(len(self.previews)), 2)
            }
            moved = pairwise.moved_by_means(frame, fetch(self.runner, maps), self.plan.kernel.counts)
            frame = self.layout.centred(moved)
        return frame

    def space(self, frame: Frame, warn: Callable[[str], None]) -> Space:
        """Choose the atlas's pose, its size at each knot, and its grids."""
        plan = self.plan
        if plan.earlier is None:
            frame = self._posed(frame, warn)
            space = self.layout.space(frame, self.layout.size(frame, plan.knots), plan.resolution)
        else:
            means = [self._mean(frame, knot) for knot in plan.knots]
            space = earlier_space(self.runner, plan, self.layout, frame, means, warn)
        return symmetric_space(space) if plan.recipe.template.symmetric else space

    def _posed(self, frame: Frame, warn: Callable[[str], None]) -> Frame:
        """Turn the frame to the recipe's `reference`, or so that its mid-sagittal plane is straight."""
        recipe, age = self.plan.recipe, float(np.median(self.plan.knots))
        if recipe.reference is not None:
            align = defer(_align_reference, "Posing", keep=True)
            pose = align(self._mean(frame, age), input_file(recipe.reference))
            frame = frame.in_pose_of(fetch(self.runner, pose))
        has_plane = not (self.layout.is_flat or self.layout.scans[0].is_region)
        if not recipe.template.symmetric and (recipe.reference is not None or not has_plane):
            return frame
        plane = fetch(self.runner, defer(mid_plane, "Posing", keep=True)(self._mean(frame, age).image))
        if not recipe.template.symmetric:
            return upright(frame, plane)
        if not plane.is_convincing:
            warn("`template.symmetric`: the scans show no clear plane of symmetry. Look at the result.")
        return centred_on(frame, plane, 0.0 if recipe.reference is None else plane.point[0])

    def _align(
        self, targets: Sequence[Supported], starts: Sequence[np.ndarray | None], stage: str
    ) -> np.ndarray:
        rows = zip(self.plan.cohort.scans, targets, self.previews, starts, strict=True)
        search = self.plan.recipe.registration.pose == "search"
        affines = [
            defer(align_preview, stage, label=f"scan {scan.id}", keep=True)(target, preview, start, search)
            for scan, target, preview, start in rows
        ]
        return np.array(fetch(self.runner, affines))

    def _mean(self, frame: Frame, age: float) -> Supported:
        parts = [
            (w, self._channel(n), frame.affines[n]) for n, w in nearest_scans(self.plan.kernel, age).items()
        ]
        return defer(affine_mean, "Averaging", cost=2)(Streamed(parts), self.layout.mean_grid(frame))

    def _channel(self, scan: int) -> Channel:
        return self.previews[scan].channels[next(iter(self.plan.drivers))]

    def _nearest_knot(self, scan: int) -> float:
        return min(self.plan.knots, key=lambda knot: abs(knot - self.plan.kernel.ages[scan]))


def _align_reference(mean: Supported, reference: Path) -> np.ndarray:
    return align_preview(mean, read_scan({"reference": reference}).to(device.current()), None, True)
