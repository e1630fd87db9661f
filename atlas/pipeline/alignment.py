"""The affine stage: bring all scans into one size-normalised space, and lay out its grids."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from atlas.execution import device
from atlas.execution.runner import Runner
from atlas.execution.store import Stored
from atlas.execution.tasks import InputFile, Task
from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.groupwise.frame import Frame, choose_seed, grid_around
from atlas.groupwise.growth import Growth
from atlas.groupwise.update import WeightedMean
from atlas.pipeline import records
from atlas.pipeline.planning.plan import Plan
from atlas.pipeline.prepare import prepare_scan
from atlas.registration.affine import Moments, align
from atlas.registration.pairing import pull

MEAN_SCANS = 24  # enough for a mean that is only an affine target


@dataclass(frozen=True, eq=False)
class Space:
    """What the affine stage settles for the rest of the build."""

    affines: np.ndarray  # (N, 4, 4), from normalised space into each scan
    size: Growth  # without steps
    working: Grid  # in normalised space, fine enough for the largest brain
    released: Grid  # in real space, large enough for every age


class Alignment:
    """Registers every scan to one seed scan, and then to the mean of its age."""

    def __init__(self, runner: Runner, plan: Plan, prepared: Sequence[Task], scans: Sequence[Stored]) -> None:
        self.runner, self.plan, self.prepared = runner, plan, prepared
        self.outlines = [np.array(scan["outline"]) for scan in scans]
        self.seed = choose_seed(plan.kernel.ages, np.array([scan["signature"] for scan in scans]))
        self.seed_image = records.image(scans[self.seed], "small")
        self.seed_grid = Grid.from_json(scans[self.seed]["mask.grid"])
        self.thick = np.array(self.seed_grid.shape) > 1

    def to_seed(self) -> Frame:
        targets = [self.prepared[self.seed]] * len(self.prepared)
        found = self._align(targets, [None] * len(targets), "Aligning to one scan")
        return self.centred(Frame(found, Moments.of(self.seed_image).centre))

    def to_means(self, frame: Frame) -> Frame:
        knots = np.array(self.plan.knots)
        means = [self._mean(frame, knot) for knot in knots]
        targets = [means[np.abs(knots - age).argmin()] for age in self.plan.kernel.ages]
        return self.centred(
            Frame(self._align(targets, list(frame.affines), "Aligning to the means"), frame.centre)
        )

    def centred(self, frame: Frame) -> Frame:
        frame = frame.without_size(self.plan.kernel.counts)
        if self.thick.all():
            return frame.in_typical_pose()
        # A 2D atlas lies in a plane of the world's axes, turned as the seed scan's voxels are.
        upright = affine.from_parts(affine.nearest_rotation(self.seed_grid.affine[:3, :3]).T)
        placed = affine.apply(frame.affines[self.seed], frame.centre)
        return frame.in_pose_of(affine.from_parts(upright[:3, :3], 0.0, placed) @ frame.affines[self.seed])

    def space(self, frame: Frame) -> Space:
        plan = self.plan
        if plan.recipe.reference is not None:
            mean = self._mean(frame, float(np.median(plan.knots)))
            posing = Task(_to_reference, mean, InputFile(plan.recipe.reference), stage="Posing", keep=True)
            frame = frame.in_pose_of(self.runner.compute([posing])[0]["affine"])
        weights = np.array([plan.kernel.shape_weights(knot) for knot in plan.knots])
        size = Growth(plan.knots, np.tensordot(weights, frame.log_stretches(), 1), frame.centre, ())
        largest = np.exp(np.trace(size.log_stretches, axis1=1, axis2=2).max() / self.thick.sum())
        box = frame.box(self.outlines)
        # Voxel centres in line with the seed's, so that scans that share a grid are not interpolated.
        through = self.seed_grid.world(np.round(affine.apply(self.seed_grid.inverse, frame.centre)))
        sizes = [size.size(knot) for knot in plan.knots]
        return Space(
            frame.affines,
            size,
            grid_around(box, plan.resolution / largest, through, self.thick),
            grid_around(box, plan.resolution, through, self.thick, sizes),
        )

    def _align(self, targets: Sequence[Task], starts: Sequence[np.ndarray | None], stage: str) -> np.ndarray:
        tasks = [
            Task(_align, target, prepared, start, stage=stage, label=f"scan {scan.id}", keep=True)
            for target, prepared, start, scan in zip(
                targets, self.prepared, starts, self.plan.cohort.scans, strict=True
            )
        ]
        return np.array([result["affine"] for result in self.runner.compute(tasks)])

    def _mean(self, frame: Frame, age: float) -> Task:
        weights = self.plan.kernel.weights(age)
        chosen = [n for n in np.argsort(-weights, kind="stable")[:MEAN_SCANS] if weights[n]]
        spacing = self.seed_image.grid.moved(np.linalg.inv(frame.affines[self.seed])).voxel_size
        grid = grid_around(frame.box(self.outlines), spacing, frame.centre, self.thick)
        parts = [(self.prepared[n], frame.affines[n], weights[n]) for n in chosen]
        return Task(_affine_mean, parts, grid, stage="Averaging", cost=2)


def _align(target: Stored, scan: Stored, start: np.ndarray | None) -> dict[str, Any]:
    fixed, moving = records.image(target, "small"), records.image(scan, "small")
    return {"affine": align(fixed, moving, start, search=True, anatomical=start is not None)}


def _affine_mean(parts: Sequence[tuple[Stored, np.ndarray, float]], grid: Grid) -> dict[str, Any]:
    mean = WeightedMean(spread=False)
    for scan, matrix, weight in parts:
        image, seen = pull(records.image(scan, "small"), matrix, grid)
        mean.add(image.data[..., 0], seen.data * weight)
    return records.pack_image("small", Image(mean.mean(), grid))


def _to_reference(mean: Stored, reference: Path) -> dict[str, Any]:
    image = prepare_scan({"reference": reference}).channels["reference"].image
    return {"affine": align(records.image(mean, "small"), Image(image.data.to(device.current()), image.grid))}
