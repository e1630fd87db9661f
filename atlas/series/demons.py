"""Serial LogDemons: consecutive images registered in turn, each step optionally drawn to the one before.

The prior is that every point keeps its velocity. It decides where the images cannot: in flat regions, and
along edges. The adaptive prior holds more firmly where the last step left a large residual.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from atlas.geometry import field
from atlas.geometry.field import Field
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.ops import filters
from atlas.registration.methods import demons
from atlas.registration.pair import Pair
from atlas.registration.pyramid import pyramid_depth
from atlas.series.model import Motion, Series, SeriesSettings

SIMILARITY = "lncc"
PRIOR_WEIGHTS = {"uniform": 1 / 16, "adaptive": 1 / 4}  # σ_t²/σ_x²: against the demons update
UNSEEN_SHARE = 0.2  # of the prior in each iteration, where there is nothing else to go by
RESIDUAL_FLOOR = 0.01  # of the intensity range: a residual below this is a match, and is not amplified
COARSE_ITERATIONS, FINE_ITERATIONS = 20, 12


def estimate(series: Series, settings: SeriesSettings, initial: Sequence[Field] | None = None) -> Motion:
    """One velocity per step, on `series.grid.coarser()`."""
    levels = pyramid_depth(series.grid) if initial is None else 2
    options = demons.Demons(
        settings.similarity or SIMILARITY,
        settings.iterations or (COARSE_ITERATIONS,) * (levels - 1) + (FINE_ITERATIONS,),
        diffusion=demons.DIFFUSION * settings.smoothness**0.5,
    )
    return in_turn(series, options, settings, initial)


def in_turn(
    series: Series, options: demons.Demons, settings: SeriesSettings, initial: Sequence[Field] | None = None
) -> Motion:
    """Each step by demons with these `options`, under the prior of `settings`."""
    steps = []
    trend: demons.Prior | None = None  # for a step of unit length, from the latest image
    for k, interval in enumerate(map(float, series.intervals)):
        pair = series.pair(k, k + 1)
        prior = _prior_for(pair, trend, interval) if trend and interval else None
        step = demons.solve(pair, options, None if initial is None else initial[k], prior)
        steps.append(step)
        if interval and settings.prior != "none":
            trend = demons.Prior(transported(step, step).scaled(1 / interval), trust(pair, step, settings))
        elif trend:
            trend = demons.Prior(transported(trend.velocity, step), trend.share)
    return Motion(steps)


def transported(velocity: Field, step: Field) -> Field:
    """Each point's velocity, at the place to which the flow of `step` takes it."""
    back = field.exp(step, -1)
    return field.compose(velocity, back).plus(back, -1)


def trust(pair: Pair, step: Field, settings: SeriesSettings) -> Tensor:
    """The prior's share in each iteration of the step that follows, on the lattice of `step`.

    It is w/(1 + w) if uniform (eq. 3), and r times that if adaptive (eq. 4). The update gets all the rest:
    the weights of eq. 4 add up to less than 1, which would shrink the velocity in every iteration.

    r is the residual over its typical size where there is one, Σr²/Σr, and at most 1. As a share of the
    intensity range it would be near 0 after any fair registration.
    """
    weight = PRIOR_WEIGHTS[settings.prior] * settings.temporal
    share = step.vectors.new_full(step.grid.shape, weight / (1 + weight))
    if settings.prior == "uniform":
        return share
    residual = filters.reduce(_residual(pair, step))
    typical = residual.square().sum() / residual.sum().clamp(min=1e-6)
    return share * (residual / typical.clamp(min=RESIDUAL_FLOOR)).clamp(max=1)


def _prior_for(pair: Pair, trend: demons.Prior, interval: float) -> demons.Prior:
    """Where an image was not seen there is only the prior to go by, however well the last step matched."""
    share = trend.share
    if pair.coverage is not None:
        share = share.maximum((1 - filters.reduce(pair.coverage)) * UNSEEN_SHARE)
    return demons.Prior(trend.velocity.scaled(interval), share)


def _residual(pair: Pair, step: Field) -> Tensor:
    """How far the later image (X, Y, Z) is from the deformed earlier one, as a share of their range."""
    expected = resample(Image(pair.fixed, pair.grid), pair.grid, Transform(displacement=field.exp(step, -1)))
    span = (pair.moving.amax((0, 1, 2)) - pair.moving.amin((0, 1, 2))).clamp(min=1e-6)
    shares = pair.moving.new_tensor(np.divide(pair.weights, sum(pair.weights)))
    residual = ((pair.moving - expected.data).abs() / span).clamp(max=1) @ shares
    return residual if pair.coverage is None else residual * pair.coverage
