"""Shooting from an atlas of ixi/small.tsv to adults of ixi/unseen.tsv: what each band limit gains and costs.

`paper` has the set-up of Zhang et al., `default` that of `atlas pair`, and `cost` times a full band.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import atlas
from atlas.geometry.field import Field
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.template import Template, most_likely
from atlas.io.images.volumes import read_image, read_labels
from atlas.pipeline.work.finished import Finished
from atlas.registration import quality
from atlas.registration.affine.search import align_images
from atlas.registration.intensity import normalise
from atlas.registration.methods import shooting
from atlas.registration.methods.geodesic import Geodesics
from atlas.registration.methods.spectrum import Spectrum
from atlas.registration.pair import Pair
from atlas.registration.pairing import pair_up, working_grid
from atlas.registration.settings import Settings
from atlas.registration.similarity.measures import local_correlation
from benchmarks import scoring
from benchmarks.trials import spread

SETTINGS = Settings("shooting")
FULL = 10_000  # more than any image has
SIDE, ALPHA, POWER, LAMBDA, TIME_STEPS = 256, 1.5, 3.0, 1e4, 10  # the paper's, for voxels of 1 mm
LEVELS = (
    (8, 16, 20),
    (4, FULL, 10),
    (2, FULL, 12),
)  # the images' voxel size, the widest band, and iterations


@dataclass(frozen=True, eq=False)
class Case:
    pair: Pair
    matrix: np.ndarray
    labels: list[Image]  # fixed, then moving

    def dice(self, displacement: Field) -> float:
        truth, labels = self.labels
        carried = resample(labels, truth.grid, Transform(self.matrix, displacement), "nearest")
        return scoring.dice(carried.numpy(), truth.numpy())


def load(row: dict, template: Template) -> Case:
    arrays = read_image(row["T1w"]), (template.channels["T1w"], template.grid)
    fixed, moving = (Image.of(normalise(array).data, grid) for array, grid in arrays)
    matrix, labels = align_images(fixed, moving), most_likely(template.labels["dseg"], template.grid.shape)
    pair = pair_up(fixed, moving, matrix, working_grid(fixed))
    return Case(pair, matrix, [Image.of(*read_labels(row["dseg"])), Image.of(labels, template.grid)])


class EulerGeodesics(Geodesics):
    """With autograd's gradient, so that the error of the adjoint equations holds no band back."""

    def shoot(self, velocity: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        self.start, self.end = velocity.detach().requires_grad_(), None
        with torch.enable_grad():
            final, self.end = super().shoot(self.start, steps)
        return final.detach(), self.end.detach()

    def pull_back(self, velocity: Tensor, displacement: Tensor, gradient: Tensor, steps: int) -> Tensor:
        return torch.autograd.grad(self.end, self.start, gradient)[0]

    def steps_for(self, velocity: Tensor) -> int:
        return TIME_STEPS

    def integrate(self, rate: Callable[[Tensor], Tensor], state: Tensor, time: float, steps: int) -> Tensor:
        for _ in range(steps):
            state = state.add(rate(state), alpha=time / steps)
        return state


def global_ncc(voxels: float, a: Tensor, b: Tensor, region: Tensor) -> Tensor:
    """One minus the correlation over so many `voxels`, which are 0 beyond the images."""

    def covariance(x: Tensor, y: Tensor) -> Tensor:
        return (x * y).sum() - x.sum() * y.sum() / voxels

    a, b = a.double(), b.double()
    return 1 - covariance(a, b) / (covariance(a, a) * covariance(b, b)).sqrt()


def local_ncc(voxels: float, a: Tensor, b: Tensor, region: Tensor) -> Tensor:
    """The mean over so many `voxels` of one minus the squared correlation in 5³ windows, near the anatomy."""
    return (region * (1 - local_correlation(a, b, radius=2) ** 2)).sum() / voxels


def as_in_the_paper(ncc: Callable[..., Tensor], case: Case, band: int) -> tuple[float, ...]:
    """As `by_default`, without a logarithm. The geodesics have voxels of 1 mm, and see every second."""
    start, pair = time.process_time(), case.pair
    velocity = pair.fixed.new_zeros((3, 1, 1, 1))
    for images, (size, widest, iterations) in zip(
        (pair.reduced().reduced(), pair.reduced(), pair), LEVELS, strict=True
    ):
        spectrum = Spectrum((SIDE,) * 3, ((min(band, widest) - 1) // 2,) * 3, pair.fixed)
        geodesics = EulerGeodesics(spectrum, ALPHA, POWER)
        energy = shooting.Energy(images, geodesics, SETTINGS, size)
        energy.measure, energy.weights, energy.stiffness = partial(ncc, (SIDE / size) ** 3), [LAMBDA / 2], 1.0
        velocity, value = energy.minimise(spectrum.resized(velocity), iterations)
    seconds, before = time.process_time() - start, energy.mismatch(torch.zeros_like(velocity))[0]
    voxels = spectrum.sampled(geodesics.shoot(velocity, TIME_STEPS)[1], pair.grid.shape, size) / size
    return value / before, case.dice(Field.from_voxels(voxels.movedim(0, 3), pair.grid)), seconds


def by_default(case: Case, band: int) -> tuple[float, ...]:
    """The final energy as a share of the first, Dice, CPU seconds, and the logarithm's mean error.

    That is for the logarithm as a build keeps it, on a lattice of every second voxel.
    """
    still = shooting.geodesics_on(case.pair.grid, SETTINGS, 1, case.pair.fixed)
    before = shooting.Energy(case.pair, still, SETTINGS).mismatch(case.pair.fixed.new_zeros((3, 1, 1, 1)))[0]
    start = time.process_time()
    shot = shooting.match(case.pair, SETTINGS, band=band)
    seconds = time.process_time() - start
    kept, anatomy = shot.logarithm().on(case.pair.grid.coarser()), case.pair.region(0) > 0
    error = quality.logarithm_error(kept, shot.displacement, anatomy)["mean"]
    return shot.energy / before, case.dice(shot.displacement), seconds, error


def band_rows(
    outcome: Callable[[Case, int], tuple[float, ...]], cases: list[Case], bands: list[int]
) -> Iterator[list[object]]:
    """Each band's figures, and its share of the energy and its lack of the Dice that the last band gains."""
    found = np.array([[outcome(case, band) for case in cases] for band in bands]).transpose(0, 2, 1)
    for band, (energy, dice, seconds, *error) in zip(bands, found, strict=True):
        gained, short = 100 * (1 - energy) / (1 - found[-1, 0]), found[-1, 1] - dice
        figures = spread(energy), spread(gained, 1), spread(dice), spread(short), spread(seconds, 1)
        yield [band, *figures, *(spread(mm, 2) for mm in error)]


def gradient_seconds(case: Case, band: int) -> float:
    """One energy and gradient with one time step. A wider band needs more steps besides."""
    geodesics = shooting.geodesics_on(case.pair.grid, SETTINGS, band, case.pair.fixed)
    energy, start = shooting.Energy(case.pair, geodesics, SETTINGS), time.process_time()
    energy.evaluate(case.pair.fixed.new_zeros((3, *geodesics.spectrum.shape)))[1]()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the atlas is built, or was")
    parser.add_argument("part", choices=("paper", "default", "cost"))
    parser.add_argument("--bands", type=int, nargs="+", default=(16, 32, 48))
    parser.add_argument("--pairs", type=int, choices=range(2, 13), default=3)
    options = parser.parse_args()
    if not (options.folder / "release").exists():
        settings = {"age_unit": "years", "ages": [45]}
        atlas.build(scoring.data_folder() / "ixi/small.tsv", options.folder, settings=settings, workers=1)
    template = Finished.open(options.folder).template(0)
    cases = [load(row, template) for row in scoring.read_rows("ixi/unseen.tsv")[: options.pairs]]
    header = ["Band", "Energy left", "Share of the gain, %", "Dice", "Short by", "CPU s"]
    if options.part == "paper":
        for ncc in (global_ncc, local_ncc):
            print(f"\n{ncc.__name__}\n")
            scoring.print_table(header, band_rows(partial(as_in_the_paper, ncc), cases, options.bands))
    elif options.part == "default":
        scoring.print_table([*header, "Logarithm's error, mm"], band_rows(by_default, cases, options.bands))
    else:
        gradient_seconds(cases[0], options.bands[0])  # warms up
        times = (
            [band, spread([gradient_seconds(c, band) for c in cases], 2)] for band in (*options.bands, FULL)
        )
        scoring.print_table(("Band", "CPU s"), times)


if __name__ == "__main__":
    main()
