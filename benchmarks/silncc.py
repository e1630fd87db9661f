"""SiLNCC against LNCC in MUSTER as the noise grows, each with the smoothness that suits it on other series.

python -m benchmarks.silncc
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from atlas.geometry.field import Field
from atlas.geometry.image import Image
from atlas.ops import filters
from atlas.ops.matching import local_moments
from atlas.series.methods import estimate
from atlas.series.model import Series, SeriesSettings
from benchmarks.muster import brain, cube, scored, scores, simulate, whole
from benchmarks.scoring import data_folder, print_table, read_rows
from benchmarks.trials import lower, spread

VISITS, WIDTH, SPEED = 4, 10.0, 0.5  # of every series: see `benchmarks.muster`
NOISES = (0.02, 0.06, 0.18)
TUNING, TESTING = 2, 5  # how many brains serve each
SIMILARITIES = ("silncc", "lncc")

Case = tuple[Series, Field]


def outcome(case: Case, similarity: str, smoothness: float) -> tuple[float, float, float]:
    """The distance to the true map, the slope, and the distance in the flattest third of the tissue."""
    series, truth = case
    steps = estimate(series, SeriesSettings(similarity=similarity, smoothness=smoothness)).steps
    inside, first = scored(series), filters.gaussian(series.images[0][..., 0], 1.0)
    found, true = (map_.vectors[inside].numpy() for map_ in (whole(steps, series.grid), truth))
    contrast = local_moments(first, first)[0][inside].numpy()
    flat = contrast < np.quantile(contrast, 1 / 3)
    distance, _, slope = scores(found, true)
    return distance, slope, scores(found[flat], true[flat])[0]


def tuned(cases: Sequence[Case], similarity: str, smoothness: float) -> float:
    """From `smoothness`, by factors of two, to the least mean distance."""

    @cache
    def distance(value: float) -> float:
        return float(np.mean([outcome(case, similarity, value)[0] for case in cases]))

    for factor in (2, 0.5):
        while distance(smoothness * factor) < distance(smoothness):
            smoothness *= factor
    return smoothness


def compared(cases: Sequence[Case], smoothness: dict[str, float]) -> list[str]:
    """For each figure of `outcome`: SiLNCC's, LNCC's, and how often the first is nearer the ideal."""
    ours, theirs = (
        np.transpose([outcome(c, name, smoothness[name]) for c in cases]) for name in SIMILARITIES
    )
    cells = [", ".join(f"{smoothness[name]:g}" for name in SIMILARITIES)]
    for a, b, ideal in zip(ours, theirs, (0, 1, 0), strict=True):
        cells.append(f"{spread(a)}, {spread(b)} ({lower(abs(a - ideal), abs(b - ideal))})")
    return cells


def rows(name: str, images: Sequence[Image]) -> Iterator[list[object]]:
    best, first = {"silncc": 0.5, "lncc": 1.0}, None
    for noise in NOISES:
        cases = [simulate(image, WIDTH, SPEED, seed, VISITS, noise) for seed, image in enumerate(images)]
        best = {similarity: tuned(cases[:TUNING], similarity, start) for similarity, start in best.items()}
        yield [name, noise, "tuned", *compared(cases[TUNING:], best)]
        first = first or best
    yield [name, noise, f"as for {NOISES[0]}", *compared(cases[TUNING:], first)]


def main() -> None:
    infants = [{"T1w": path} for path in sorted(data_folder().glob("infants/*/*/anat/*_T1w.nii.gz"))]
    cohorts = (("Infants, 1 mm", infants, 1.0), ("Adults, 2 mm", read_rows("ixi/unseen.tsv"), 2.0))
    print_table(
        ("Brains", "Noise", "Penalties", "Smoothness", "Distance, mm", "Slope", "Distance where flat, mm"),
        (
            row
            for name, scans, size in cohorts
            for row in rows(name, [cube(brain(scan), size) for scan in scans[: TUNING + TESTING]])
        ),
    )


if __name__ == "__main__":
    main()
