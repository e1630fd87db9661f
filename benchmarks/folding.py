"""The priors of serial LogDemons on synthetic cortical folding: one and two sulci, 21 frames of 128².

`weights` tries each prior's weight on two sequences. `priors` compares the priors on eight others.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.registration.methods import demons
from atlas.registration.pair import Pair
from atlas.series import demons as serial
from atlas.series.model import SeriesSettings
from benchmarks.scoring import print_table
from benchmarks.trials import change, spread

GRID = Grid((128, 128, 1), np.eye(4))
FRAMES, RADIUS, CORTEX, DEPTH = 21, 56.0, 7.0, 42.0  # lengths in pixels
GREY = 1  # white matter is 2
PRIORS = ("none", "uniform", "adaptive")
GAPS = (1, 2, 5)  # between the frames that are registered
WEIGHTS = (1 / 64, 1 / 16, 1 / 4, 1)
# The paper's σ_x = σ_s = 1. Its energy smooths the velocity and not the update.
PAPER = demons.Demons("ssd", (10, 10, 12), fluid=0.0, diffusion=1.0, reach=1.0)
SECOND_PASS = replace(PAPER, iterations=(12,))


def frames(sulci: int, asymmetry: float) -> list[Image]:
    """Labels of a disc whose sulci deepen steadily. `asymmetry` (0 to 1) skews their walls and depths."""
    x, y = (np.mgrid[:384, :384] - 191.5) / 3  # three times finer, so that the cortex is evenly thick
    angle, dent = np.arctan2(x, y), np.zeros_like(x)
    for centre in [0.0] if sulci == 1 else [-0.55, 0.55]:
        width = 0.3 * (1 + 0.4 * asymmetry * np.sign(angle - centre))
        dent += (1 + 0.3 * asymmetry * np.sign(centre)) * np.exp(-(((angle - centre) / width) ** 2))
    brains = (np.hypot(x, y) < RADIUS - depth * dent for depth in np.linspace(0, DEPTH, FRAMES))
    depths = (ndimage.distance_transform_edt(brain)[1::3, 1::3, None] / 3 for brain in brains)
    return [Image.of((depth > 0).astype(int) + (depth > CORTEX), GRID) for depth in depths]


def intensities(labels: Image) -> torch.Tensor:
    return labels.data[..., None] / 2


def anchored_steps(labels: Sequence[Image], settings: SeriesSettings) -> list[Field]:
    """As in the paper's footnote 3, each step is refined against the first frame as deformed so far."""
    steps, trend, to_first = [], None, Field.zeros(GRID)
    for k in range(len(labels) - 1):
        target = intensities(labels[k + 1])
        step = demons.solve(Pair(intensities(labels[k]), target, GRID), PAPER, prior=trend)
        pair = Pair(intensities(deformed(labels[0], to_first)), target, GRID)
        steps.append(step := demons.solve(pair, SECOND_PASS, step, trend))
        to_first = field.compose(to_first, field.exp(step.on(GRID), -1))
        if settings.prior != "none":
            trend = demons.Prior(serial.transported(step, step), serial.trust(pair, step, settings))
    return steps


def deformed(labels: Image, displacement: Field) -> Image:
    return resample(labels, GRID, Transform(displacement=displacement), "nearest")


def scores(labels: Sequence[Image], steps: Sequence[Field]) -> np.ndarray:
    """Means over the frames: pixels that the deformed first frame gets wrong, and Σ|∇ det| in the cortex."""
    to_first, rows = Field.zeros(GRID), []
    for k, step in enumerate(steps):
        to_first = field.compose(to_first, field.exp(step.on(GRID), -1))
        wrong = (deformed(labels[0], to_first).data != labels[k + 1].data).sum()
        slope = np.hypot(*np.gradient(field.jacobian(field.exp(step.on(GRID))).numpy()[..., 0]))
        rows.append((int(wrong), slope[labels[k].numpy()[..., 0] == GREY].sum()))
    return np.mean(rows, 0)


def outcomes(cases: Sequence[list[Image]], gap: int, settings: SeriesSettings) -> np.ndarray:
    """The `scores` (2, cases) on all frames, from registering every `gap`-th."""
    found = (anchored_steps(labels[::gap], settings) for labels in cases)
    split = ([step.scaled(1 / gap) for step in steps for _ in range(gap)] for steps in found)
    return np.transpose([scores(*case) for case in zip(cases, split, strict=True)])


def weight_rows() -> Iterator[list[object]]:
    cases = [frames(sulci, 0.5) for sulci in (1, 2)]
    for prior, default in serial.PRIOR_WEIGHTS.items():
        for weight in WEIGHTS:
            settings = SeriesSettings(prior=prior, temporal=weight / default)
            errors = [outcomes(cases, gap, settings)[0].mean() for gap in GAPS]
            yield [prior, weight, *errors, np.exp(np.log(errors).mean())]


def prior_rows(sequences: int) -> Iterator[list[object]]:
    for sulci in (1, 2):
        cases = [frames(sulci, asymmetry) for asymmetry in np.linspace(0, 1, sequences)]
        for gap in GAPS:
            none, *others = (outcomes(cases, gap, SeriesSettings(prior=prior)) for prior in PRIORS)
            for n, measure in enumerate(("error", "roughness")):
                yield [sulci, gap, measure, spread(none[n], 1), *(change(o[n], none[n]) for o in others)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("weights", "priors"))
    parser.add_argument("--sequences", type=int, default=4)
    options = parser.parse_args()
    if options.part == "weights":
        print_table(
            ("Prior", "Weight", *(f"Error, gap {gap}" for gap in GAPS), "Geometric mean"), weight_rows()
        )
    else:
        print_table(("Sulci", "Gap", "Measure", *PRIORS), prior_rows(options.sequences))


if __name__ == "__main__":
    main()
