"""A summary and a few pictures, as HTML without scripts: a part of a notebook, or a page of its own."""

from collections.abc import Mapping, Sequence

import numpy as np

from atlas.analysis.model import Label
from atlas.geometry.image import Image, Interpolation, resample
from atlas.report import pictures
from atlas.report.rendering import environment

_PIXELS = 200


def labelled_picture(image: Image, labels: Image, brain: Image) -> str:
    """Three planes through the `brain`, in world axes: the image, and below it the image with its labels."""
    grid = brain.grid.upright()
    extent = pictures.Extent.of(resample(brain, grid).numpy())
    squares = [pictures.thumbnail_planes(grid, extent, _PIXELS)]

    def montage(volume: Image, mode: Interpolation) -> np.ndarray:
        return pictures.montage(squares, lambda plane: resample(volume, plane, mode=mode).numpy())

    return pictures.tinted_picture(montage(image, "linear"), montage(labels, "nearest"))


def render_glance(
    title: str,
    summary: Mapping[str, str],
    shown: Mapping[str, str],
    labels: Sequence[Label],
    *,
    page: bool = False,
) -> str:
    """`shown` holds the pictures by caption."""
    legend = [(label.name, "#" + bytes(pictures.label_colour(label.index)).hex()) for label in labels]
    template = environment().get_template("glance.html")
    return template.render(title=title, summary=summary, pictures=shown, legend=legend, page=page)
