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
from atlas.ops import matching
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around, render
from atlas.registration.intensity import normalise
from atlas.registration.scan import PreparedScan
from atlas.series import descent, growth
from atlas.series.alignment import align_visits
from atlas.series.growth import GrowthModel, Timeline
from atlas.series.model import Series
from benchmarks.scoring import print_table, read_rows
from benchmarks.trials import lower, real_series, spread, visits


def phantom_series(ages: list[float], voxel_size: float, seed: int = 0) -> Series:
    """One synthetic individual, growing, with its size taken out."""
    brains = [Brain(age, variation=1, seed=seed) for age in ages]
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


def slopes(model: GrowthModel, directions: int, held: bool = True) -> np.ndarray:
    """(directions, 2): the energy's slope by the adjoint, and by central differences.

    The template is `held`, as in eq. 5, or else follows the velocities, as it does during a fit.
    """
    count = len(model.timeline.durations)
    velocities = smooth_noise(count, model.series, 0.15, 0)
    template, gradient, found = model.state(velocities).template[0], model.gradient(velocities), []
    for seed in range(1, directions + 1):
        direction = smooth_noise(count, model.series, 1.0, seed)
        ahead, behind = (
            energy(model, moved, template if held else model.state(moved).template[0])
            for moved in (velocities + 0.005 * direction, velocities - 0.005 * direction)
        )
        found.append((2 * float((gradient * direction).sum()), (ahead - behind) / 0.01))
    return np.array(found)


def gradient_rows():
    fetal, adults = read_rows("fetal-sba/cohort.tsv"), read_rows("ixi/small.tsv")
    cases = {
        "Phantoms": [phantom_series([28, 31, 33, 36], 3.5, seed) for seed in range(3)],
        "fetal-sba": [real_series(fetal[n : n + 4], 3.0)[0] for n in (0, 6, 11)],
        "Adults": [real_series(adults[n : n + 4], 5.0)[0] for n in (0, 4, 8)],
    }
    for name, group in cases.items():
        models = [GrowthModel(replace(s, coverage=None), Timeline.of(s), smoothness=0) for s in group]
        for held in (True, False):
            pairs = (slopes(model, 6, held).T for model in models)
            errors = [100 * np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) for ours, theirs in pairs]
            yield name, "held" if held else "following", spread(errors, 1), max(errors)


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

    def state(self, velocities: torch.Tensor) -> growth.State:
        state = super().state(velocities)
        weights = {image: weight * (image == 0) for image, weight in state.weights.items()}
        return replace(state, template=[volumes[0] for _, volumes in self.channels], weights=weights)


def pieces(series: Series, kind: type[GrowthModel], anchor: int) -> list[Field]:
    timeline = replace(Timeline.of(series), anchor=anchor)
    start = [Field.zeros(series.grid.coarser())] * len(timeline.durations)

    def optimise(level: Series, velocities: torch.Tensor, iterations: int) -> torch.Tensor:
        return kind(level, timeline).optimise(velocities, iterations)

    iterations = descent.schedule(series, growth.FINE_ITERATIONS, warm=False)
    return descent.descend(series, start, iterations, optimise)


def reversal(series: Series, kind: type[GrowthModel], anchor: int) -> tuple[float, float]:
    """The mean length of the map from first to last, and of its change if time is reversed, in voxels."""
    backward = replace(visits(series, slice(None, None, -1)), times=tuple(-t for t in series.times[::-1]))
    forth = map(field.exp, pieces(series, kind, anchor))
    back = (field.exp(piece, -1) for piece in reversed(pieces(backward, kind, anchor)))
    ours, theirs = (reduce(lambda a, b: field.compose(b, a), maps) for maps in (forth, back))
    brain = series.images[0][..., 0] > 0.1
    length, change = (
        f.on(series.grid).in_voxels().norm(dim=-1)[brain] for f in (ours, ours.plus(theirs, -1))
    )
    return float(length.mean()), float(change.mean())


def reversal_rows():
    """The numbers of visits are even: with one in the middle, the default is symmetric by design."""
    fetal = read_rows("fetal-sba/cohort.tsv")
    cases = {
        "Phantoms": [phantom_series([26, 28, 29, 32, 34, 36], 2.5, seed) for seed in range(3)],
        "fetal-sba": [real_series(fetal[n : n + 4], 2.4)[0] for n in (0, 6, 11)],
    }
    for name, group in cases.items():
        biased = None
        for template, kind, middle in (
            ("the first image", FirstImageAsTemplate, False),
            ("free, at the first visit", GrowthModel, False),
            ("free, at the middle visit (default)", GrowthModel, True),
        ):
            lengths, changes = np.transpose([reversal(s, kind, middle * len(s.images) // 2) for s in group])
            biased = changes if biased is None else biased
            yield name, template, spread(lengths, 2), spread(changes, 2), lower(changes, biased)


if __name__ == "__main__":
    print_table(["Series", "Template", "Error of the slopes, %", "Worst"], gradient_rows())
    print_table(["Images", "Grid", "CPU ms per iteration", "Per interval"], time_rows())
    header = [
        "Series",
        "Template",
        "First to last, voxels",
        "Change when reversed",
        "Below the first image's",
    ]
    print_table(header, reversal_rows())
