"""MUSTER against pairwise registration, on real images under known smooth flows; and its memory.

python -m benchmarks.muster [accuracy] [memory]
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import reduce
from itertools import product
from multiprocessing import get_context

import numpy as np
import torch
from scipy import ndimage

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.io.images.scans import read_scan
from atlas.ops import filters
from atlas.registration.pairing import working_grid
from atlas.registration.register import deform
from atlas.registration.settings import Settings
from atlas.series.methods import estimate
from atlas.series.model import Series, SeriesSettings
from benchmarks.scoring import print_table, read_rows
from benchmarks.trials import lower, spread

VISITS = 8
WIDTHS = (33.0, 10.0, 3.3)  # of the flow's Gaussian in mm: the paper's frequencies 0.03, 0.1 and 0.3 per mm
SPEEDS = (0.3, 1.0)  # the deviation of each component, in mm per interval
SERIES = 3  # for each kind of flow
CUBE, RIM = 56, 8  # voxels: the side of the part of a brain that is used, and its margin that is not scored
NOISE, BIAS, CONTRAST = 0.05, 0.1, 0.2  # deviations: against tissue, of the log gain, of the log exponent


def brain(row: dict) -> Image:
    image = read_scan({"T1w": row["T1w"]}, row.get("mask")).channels["T1w"].image
    return resample(image, working_grid(image))


def cube(image: Image, voxel_size: float) -> Image:
    """The middle of a `brain`. It fades out, since a cut would be the strongest edge in it."""
    middle, half = image.grid.corners().mean(0), (CUBE - 1) / 2 * voxel_size
    grid = Grid.around(middle - half, middle + half, voxel_size, middle - half)
    depth = torch.minimum(torch.arange(CUBE), torch.arange(CUBE).flip(0))
    fade = torch.sin((depth / (RIM - 2)).clamp(max=1) * np.pi / 2) ** 2
    return Image(resample(image, grid, mode="cubic").data * fade[:, None, None] * fade[:, None] * fade, grid)


def scored(series: Series) -> torch.Tensor:
    """The first visit's tissue, away from the faces through which the flow enters and leaves."""
    inside = torch.zeros(series.grid.shape, dtype=torch.bool)
    inside[RIM:-RIM, RIM:-RIM, RIM:-RIM] = True
    return inside & (filters.gaussian(series.images[0][..., 0], 1.0) > 0.3)


def smooth_noise(shape: tuple[int, ...], sigma: tuple[float, ...], random: np.random.Generator) -> np.ndarray:
    spectrum = ndimage.fourier_gaussian(np.fft.fftn(random.standard_normal(shape, np.float32)), sigma)
    noise = np.fft.ifftn(spectrum).real
    return ((noise - noise.mean()) / noise.std()).astype(np.float32)


def simulate(
    image: Image, width: float, speed: float, seed: int, visits: int = VISITS, noise: float = NOISE
) -> tuple[Series, Field]:
    """A series, and the true map from its first visit to its last. The first, too, is a deformed copy."""
    grid, sigma, random = image.grid, width / image.grid.voxel_size, np.random.default_rng(seed)
    parts = [smooth_noise((2 * visits, *grid.shape), (2, sigma, sigma, sigma), random) for _ in range(3)]
    halves = [Field(torch.from_numpy(v * speed / 2), grid) for v in np.stack(parts, -1)]
    images, back = [], Field.zeros(grid)
    for visit in range(visits):
        for half in halves[2 * visit : 2 * visit + 2]:
            back = field.compose(back, field.exp(half, -1))
        values = resample(image, grid, Transform(displacement=back), "cubic").numpy().clip(0)
        gain = np.exp(BIAS * smooth_noise(grid.shape, (15,) * 3, random))
        grain = noise * random.standard_normal(grid.shape) * (values > 0.05)
        scanned = values ** np.exp(CONTRAST * random.standard_normal()) * gain + grain
        images.append(Image.of(scanned[..., None], grid).data)
    return Series(images, tuple(range(visits)), grid), whole(halves[2:], grid)


def whole(steps: list[Field], grid: Grid) -> Field:
    return reduce(lambda first, then: field.compose(then, first), (field.exp(s.on(grid)) for s in steps))


def scores(found: np.ndarray, truth: np.ndarray) -> tuple[float, float, float]:
    """The paper's distance, correlation and slope (eqs. 21 to 23), of displacements (N, 3)."""
    distance = np.linalg.norm(found - truth, axis=1).mean()
    found, truth = (vectors - vectors.mean(0, dtype=float) for vectors in (found, truth))
    correlation = (found * truth).sum() / np.linalg.norm(found) / np.linalg.norm(truth)
    return distance, correlation, np.trace(np.linalg.lstsq(truth, found)[0]) / 3


def outcomes(image: Image, width: float, speed: float, seed: int) -> list[tuple[float, ...]]:
    """The true map's mean length and the `scores`, from all visits, from the two ends, and by SVFFD."""
    series, truth = simulate(image, width, speed, seed)
    ends, inside = Series([series.images[0], series.images[-1]], (0, 1), series.grid), scored(series)
    results = [estimate(visits, SeriesSettings()).steps for visits in (series, ends)]
    results.append([deform(ends.pair(0, 1), Settings())])
    true = truth.vectors[inside].numpy()
    size = np.linalg.norm(true, axis=1).mean()
    return [(size, *scores(whole(steps, series.grid).vectors[inside].numpy(), true)) for steps in results]


def accuracy_rows():
    images = [cube(brain(row), 2.0) for row in read_rows("ixi/small.tsv")[:SERIES]]
    for kind, (width, speed) in enumerate(product(WIDTHS, SPEEDS)):
        found = [outcomes(image, width, speed, kind * SERIES + n) for n, image in enumerate(images)]
        sizes, distances, correlations, slopes = np.transpose(found)
        biases = np.abs(slopes - 1)
        for n, name in enumerate((f"{VISITS} visits", "2 visits", "svffd")):
            figures = spread(distances[n], 2), spread(correlations[n]), spread(slopes[n], 2)
            wins = (lower(values[0], values[n]) if n else "" for values in (distances, biases))
            yield width, speed, sizes.mean(), name, *figures, *wins


def peak_memory(method: str, visits: int, voxel_size: float) -> tuple[tuple[int, ...], float]:
    """In GB, for the whole process. Memory does not grow with iterations, so two are run."""
    image = brain(read_rows("ixi/small.tsv")[0])
    corners = image.grid.corners()
    grid = Grid.around(corners.min(0), corners.max(0), voxel_size)
    volume = resample(image, grid).data[..., None]
    series = Series([volume.roll(n % 2, 0) for n in range(visits)], tuple(range(visits)), grid)
    estimate(series, SeriesSettings(method, iterations=(1, 1, 2)))
    return grid.shape, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def memory_rows():
    for case in (("muster", 12, 1.0), ("growth", 12, 1.0)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield *case, *pool.submit(peak_memory, *case).result()


if __name__ == "__main__":
    parts = sys.argv[1:] or ["accuracy", "memory"]
    if "accuracy" in parts:
        header = ["Width, mm", "Speed, mm", "True mm", "Method", "Distance, mm", "Correlation", "Slope"]
        header += ["All visits are nearer", "Their slope is nearer 1"]
        print_table(header, accuracy_rows())
    if "memory" in parts:
        print_table(["Method", "Visits", "Voxel, mm", "Grid", "Peak GB"], memory_rows())
