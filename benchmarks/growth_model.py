"""The unbiased growth model: its gradient, its cost, and its symmetry in time.

python -m benchmarks.growth_model
"""

import time
from dataclasses import replace
from functools import reduce

import numpy as np
import torch
from scipy import ndimage

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.image import Image
from atlas.ops import filters, matching
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around, render
from atlas.registration.intensity import normalise
from atlas.registration.scan import PreparedScan
from atlas.series import descent, growth
from atlas.series.alignment import align_visits
from atlas.series.growth import GrowthModel, Timeline
from atlas.series.model import Series
from benchmarks.scoring import print_table


def phantom_series(ages: list[float], voxel_size: float) -> Series:
    """One synthetic individual, growing, with its size taken out."""
    brains = [Brain(age, variation=1) for age in ages]
    scans = [render(b, grid_around(b, voxel_size), noise=0.02, seed=n) for n, b in enumerate(brains)]
    images = [Image.of(normalise(scan.images["T2w"], scan.mask).data, scan.grid) for scan in scans]
    prepared = list(map(PreparedScan.of, images))
    return align_visits(prepared, voxel_size).series(prepared, ages, (1.0,))


def smooth_noise(count: int, series: Series, size: float, seed: int) -> torch.Tensor:
    """Random velocities on the lattice, whose components have a deviation of `size` lattice steps."""
    shape = series.grid.coarser().shape
    noise = np.random.default_rng(seed).normal(size=(count, *shape, 3)) * (np.array(shape) > 1)
    noise = ndimage.gaussian_filter(noise, (1, 3, 3, 3, 0), mode="wrap")
    return torch.tensor(noise * size / noise.std(), dtype=torch.float32)


def flow(points: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Voxel positions (3, N) after unit time in a velocity on the lattice, by the midpoint rule."""

    def speed(at: np.ndarray) -> np.ndarray:
        parts = (velocity[..., axis].astype(float) for axis in range(3))
        return 2 * np.array([ndimage.map_coordinates(p, at / 2, order=1, mode="nearest") for p in parts])

    for _ in range(2):
        points = points + speed(points + speed(points) / 4) / 2
    return points


def energy(model: GrowthModel, velocities: torch.Tensor, template: torch.Tensor) -> float:
    """Equation 4 as the paper states it, in each image's own space, by SciPy in double precision."""
    timeline, total = model.timeline, 0.0
    counted, anchor = model.region.weight.numpy() > 0, timeline.starts[timeline.anchor]
    for image, start in zip(model.series.images, timeline.starts, strict=True):
        points = np.argwhere(counted).T.astype(float)
        for piece in range(start, anchor):
            points = flow(points, velocities[piece].numpy())
        for piece in reversed(range(anchor, start)):
            points = flow(points, -velocities[piece].numpy())
        predicted = ndimage.map_coordinates(template.double().numpy(), points, mode="nearest")
        total += growth.PRECISION * np.square(predicted - image[..., 0].numpy()[counted]).sum()
    for velocity, duration in zip(velocities.double(), timeline.durations, strict=True):
        rough = 2 * matching.penalty(velocity, growth.DIFFUSION, growth.BENDING, growth.VOLUME)
        total += model.stiffness / duration * float(rough + growth.MAGNITUDE * velocity.square().sum())
    return total


def slopes(model: GrowthModel, directions: int) -> np.ndarray:
    """(directions, 2): the energy's slope by the adjoint, and by central differences."""
    count = len(model.timeline.durations)
    velocities = smooth_noise(count, model.series, 0.15, 0)
    template, gradient, found = model.state(velocities).template[0], model.gradient(velocities), []
    for seed in range(1, directions + 1):
        direction = smooth_noise(count, model.series, 1.0, seed)
        ahead, behind = (energy(model, velocities + h * direction, template) for h in (0.005, -0.005))
        found.append((2 * float((gradient * direction).sum()), (ahead - behind) / 0.01))
    return np.array(found)


def gradient_rows():
    series = phantom_series([28, 31, 33, 36], 3.5)
    for blur in (0, 1, 2):
        smooth = replace(series, images=[filters.gaussian(image, blur) for image in series.images])
        ours, theirs = slopes(GrowthModel(smooth, Timeline.of(smooth), smoothness=0), 6).T
        yield blur, np.corrcoef(ours, theirs)[0, 1], np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def time_rows():
    pair = phantom_series([30, 32], 2.0)
    for count in (4, 8, 16, 32):
        series = Series([pair.images[n % 2] for n in range(count)], tuple(range(count)), pair.grid)
        model = GrowthModel(series, Timeline.of(series))
        velocities, seconds = smooth_noise(len(model.timeline.durations), series, 0.05, 0), []
        for _ in range(9):
            start = time.process_time()
            model.gradient(velocities)
            seconds.append(time.process_time() - start)
        yield count, series.grid.shape, 1000 * min(seconds), 1000 * min(seconds) / (count - 1)


class FirstImageAsTemplate(GrowthModel):
    """The biased model that the paper sets out to improve."""

    def state(self, velocities: torch.Tensor) -> growth.PulledSeries:
        state = super().state(velocities)
        return replace(state, template=state.images[0])


def pieces(series: Series, kind: type[GrowthModel], anchor: int) -> list[Field]:
    timeline = replace(Timeline.of(series), anchor=anchor)
    start = [Field.zeros(series.grid.coarser())] * len(timeline.durations)

    def optimise(level: Series, velocities: torch.Tensor, iterations: int) -> torch.Tensor:
        return kind(level, timeline).optimise(velocities, iterations)

    iterations = descent.schedule(series, growth.FINE_ITERATIONS, warm=False)
    return descent.descend(series, start, iterations, optimise)


def reversal_rows():
    series = phantom_series([26, 28, 29, 32, 34, 36], 2.0)
    backward = Series(series.images[::-1], tuple(-t for t in series.times[::-1]), series.grid)
    brain, middle = series.images[0][..., 0] > 0.1, len(series.images) // 2

    def voxels(displacement: Field) -> float:
        return float(displacement.on(series.grid).in_voxels().norm(dim=-1)[brain].mean())

    for name, kind, anchor in (
        ("free, at the middle visit (default)", GrowthModel, middle),
        ("free, at the first visit", GrowthModel, 0),
        ("the first image", FirstImageAsTemplate, 0),
    ):
        forth = map(field.exp, pieces(series, kind, anchor))
        back = (field.exp(piece, -1) for piece in reversed(pieces(backward, kind, anchor)))
        ours, theirs = (reduce(lambda a, b: field.compose(b, a), maps) for maps in (forth, back))
        yield name, voxels(ours), voxels(ours.plus(theirs, -1))


if __name__ == "__main__":
    print_table(["Blur, voxels", "Correlation of slopes", "Relative error"], gradient_rows())
    print_table(["Images", "Grid", "CPU ms per iteration", "Per interval"], time_rows())
    print_table(["Template", "First to last, voxels", "Difference when reversed"], reversal_rows())
