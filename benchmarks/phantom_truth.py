"""A finished build of phantoms, against what is known of them.

The atlas may lie in any pose, so it is first put on the true mean brain by a turn and a shift.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from atlas.geometry import affine
from atlas.geometry.dense import move_points
from atlas.geometry.transform import Transform
from atlas.groupwise.template import most_likely
from atlas.phantom import anatomy
from atlas.phantom.brain import Brain
from atlas.pipeline.work.finished import Finished
from benchmarks.scoring import dice

HEADER = ["Age", "Volume", "Dice", "Maps, mm", "Affines alone", "Growth, mm", "Size alone"]
SCANS, EVERY = 8, 3  # the scans nearest to each age, and the voxels along each axis, that are looked at


def rows(folder: Path, brains: Mapping[str, Brain], labels: int) -> Iterator[list[object]]:
    """By age: the volume over the true one, the labels' Dice, and the mean errors of maps and of growth."""
    build = Finished.open(folder)
    growth, sparse = build.growth.with_cache(), (slice(None, None, EVERY),) * 3
    lattice = build.grid.world(np.moveaxis(np.indices(build.grid.shape), 0, -1)[sparse])
    first = None
    for knot, age in enumerate(build.knots):
        template, mean = build.template(knot), Brain(age)
        points = lattice[template.mask[sparse] > 0.5]
        found, plain = [], []
        for n in np.argsort(np.abs(build.kernel.ages - age))[:SCANS].tolist():
            place, brain = build.placement(n), brains[build.cohort.scans[n].id]
            shape = np.linalg.inv(growth.size(age))
            for into, field in ((found, place.coarse_deformation(growth, age)), (plain, None)):
                into.append(brain.carry(move_points(Transform(place.affine, field, shape), points), mean))
        pose = rigid_fit(points, np.mean(found, 0))
        canonical = mean.to_canonical(affine.apply(pose, lattice)).reshape(-1, 3).T
        truth = anatomy.parcellate(canonical, anatomy.tissues(canonical), labels).reshape(lattice.shape[:3])
        first = first or (mean, points, pose)
        true_end = first[0].carry(affine.apply(first[2], first[1]), mean)
        grown = growth.transform(first[0].age, age)
        ends = [move_points(way, first[1]) for way in (grown, Transform(grown.after, None, grown.before))]
        yield [
            age,
            template.mask.sum() * build.grid.voxel_volume / mean.volume(),
            dice(most_likely(template.labels["dseg"], build.grid.shape)[sparse], truth),
            *(distance(np.array(each), affine.apply(pose, points)) for each in (found, plain)),
            *(distance(affine.apply(pose, end), true_end) for end in ends),
        ]


def rigid_fit(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    ours, theirs = source.mean(0), target.mean(0)
    return affine.from_parts(
        affine.nearest_rotation((target - theirs).T @ (source - ours)), theirs - ours, ours
    )


def distance(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.linalg.norm(a - b, axis=-1).mean())
