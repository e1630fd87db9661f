"""The change along a series of images, by any of the methods."""

from collections.abc import Sequence

from atlas.geometry.field import Field
from atlas.geometry.image import Image
from atlas.series import demons, growth, muster
from atlas.series.model import Motion, Series, SeriesSettings

METHODS = {"muster": muster.estimate, "demons": demons.estimate, "growth": growth.estimate}


def estimate(series: Series, settings: SeriesSettings, initial: Sequence[Field] | None = None) -> Motion:
    """Estimate the motion along a series, starting from the velocities `initial` (on any grid)."""
    if len(series.images) < 2:
        return Motion([])
    return METHODS[settings.method](series, settings, initial)


def estimate_steps(
    method: str,
    images: Sequence[Image],
    times: Sequence[float],
    initial: Sequence[Field] | None,
    weights: tuple[float, ...] | None = None,
) -> list[Field]:
    """Estimate growth between templates (X, Y, Z, C) on one grid, as one velocity per interval.

    images[k + 1]∘exp(velocity k) matches images[k].
    """
    volumes = [image.data for image in images]
    channels = volumes[0].shape[3]
    series = Series(volumes, tuple(times), images[0].grid, weights or (1 / channels,) * channels)
    return [
        velocity.on(series.grid.coarser())
        for velocity in estimate(series, SeriesSettings(method), initial).steps
    ]
