"""Draw the README's picture from a build of the fetal spina bifida series (Fidon et al., CC0).

atlas build $ATLAS_DATA/fetal-sba/cohort.tsv --out fetal
python -m benchmarks.fetal_picture fetal docs/images/fetal-atlas.png
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from atlas.geometry.grid import Grid
from atlas.groupwise.template import Template, most_likely
from atlas.pipeline.finished import Finished
from atlas.report import pictures

AGES = (22, 24, 26, 28, 30, 32, 34)
ZOOM = 1.25
CAPTION = 30  # pixels


def column(template: Template) -> list[np.ndarray]:
    """RGB tiles: a sagittal slice, and an axial slice with labels over its right half."""
    sagittal, _, axial = pictures.planes(template.grid, pictures.Extent.of(template.mask))[2]

    def cut(volume: np.ndarray, plane: Grid) -> np.ndarray:
        return pictures.montage([[plane]], pictures.slicer(volume, template.grid))

    grey = pictures.grey_levels(template.channels["T2w"])
    side, top = (np.repeat(cut(grey, plane)[..., None], 3, 2) for plane in (sagittal, axial))
    labels = cut(most_likely(template.labels["dseg"], template.grid.shape), axial)
    labels[:, : round(pictures.Extent.of(template.mask).centre[0])] = 0
    for value in np.unique(labels[labels > 0]).tolist():
        top[labels == value] = 0.55 * top[labels == value] + 0.45 * np.array(pictures.label_colour(value))
    return [side, top]


def strip(tiles: list[np.ndarray], width: int) -> np.ndarray:
    """Tiles side by side, each centred in `width` pixels, without the rows that all leave empty."""
    padded = [np.pad(tile, ((0, 0), (width, width), (0, 0))) for tile in tiles]
    start = (padded[0].shape[1] - width) // 2
    row = np.hstack([tile[:, start : start + width] for tile in padded])
    return np.pad(row[row.max((1, 2)) > 8], ((4, 4), (0, 0), (0, 0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    finished = Finished.open(arguments.build)
    columns = [column(finished.template(finished.knots.index(age))) for age in AGES]
    width = int((columns[-1][0].max((0, 2)) > 8).sum()) + 14
    slices = Image.fromarray(np.vstack([strip(list(tiles), width) for tiles in zip(*columns, strict=True)]))
    slices = slices.resize([round(n * ZOOM) for n in slices.size], Image.Resampling.BICUBIC)
    picture = slices.crop((0, 0, slices.width, slices.height + CAPTION))
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(16)
    for n, age in enumerate(AGES):
        pen.text(((n + 0.5) * width * ZOOM, slices.height + 4), f"{age} weeks", "white", font, anchor="mt")
    arguments.picture.parent.mkdir(parents=True, exist_ok=True)
    picture.quantize(256).save(arguments.picture, optimize=True)


if __name__ == "__main__":
    main()
