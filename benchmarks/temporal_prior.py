"""The priors of serial LogDemons along fetal-sba at 1.6 mm: each scan against the one before."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.ops import filters
from atlas.series import demons
from atlas.series.model import Series, SeriesSettings
from benchmarks.folding import PAPER, PRIORS
from benchmarks.scoring import dice, print_table, read_rows
from benchmarks.trials import change, real_series, spread

RESOLUTION = 1.6


def as_in_the_paper(series: Series, prior: str) -> list[Field]:
    """Residual complexity, on intensities from 0 to 1."""
    brightest = max(image.max() for image in series.images)
    scaled = replace(series, images=[image / brightest for image in series.images])
    options = replace(PAPER, similarity="rc", iterations=(20, 20, 12))
    return demons.in_turn(scaled, options, SeriesSettings(prior=prior)).steps


def by_default(series: Series, prior: str) -> list[Field]:
    return demons.estimate(series, SeriesSettings("demons", prior=prior)).steps


def scores(series: Series, labels: list[Image], steps: list[Field]) -> Iterator[tuple[float, ...]]:
    """Per step, in the brain: the root mean square difference, mean |∇ det| per voxel, and Dice."""
    for k, step in enumerate(steps):
        back, brain = field.exp(step.on(series.grid), -1), labels[k + 1].data > 0
        expected = resample(Image(series.images[k], series.grid), series.grid, Transform(displacement=back))
        slope = torch.stack([filters.derivative(field.jacobian(back), axis) for axis in range(3)]).norm(dim=0)
        carried = resample(labels[k], series.grid, Transform(displacement=back), "nearest")
        error = (expected.data - series.images[k + 1])[brain].square().mean().sqrt()
        yield float(error), float(slope[brain].mean()), dice(carried.numpy(), labels[k + 1].numpy())


def rows() -> Iterator[list[object]]:
    series, labels = real_series(read_rows("fetal-sba/cohort.tsv"), RESOLUTION)
    has_prior = series.intervals > 0
    has_prior[0] = False
    for name, estimate in (("the paper's", as_in_the_paper), ("atlas series", by_default)):
        found = (list(scores(series, labels, estimate(series, prior))) for prior in PRIORS)
        none, *others = (np.array(steps)[has_prior].T for steps in found)
        for n, measure in enumerate(("error", "roughness", "Dice")):
            yield [name, measure, spread(none[n]), *(change(other[n], none[n]) for other in others)]


if __name__ == "__main__":
    print_table(("Settings", "Measure", *PRIORS), rows())
