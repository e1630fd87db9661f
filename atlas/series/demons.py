"""Serial LogDemons: consecutive images are registered in turn, optionally with a temporal prior.

The prior is that every point keeps its velocity from the previous interval. It decides where the images
cannot: in flat regions, and along edges. The adaptive prior is stronger where the previous interval left a
large residual.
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
    """Estimate one velocity per interval, on `series.grid.coarser()`."""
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
    """Register each interval by demons with these `options`, under the prior of `settings`."""
    velocities = []
    trend: demons.Prior | None = None  # for an interval of unit length, from the latest image
    for k, interval in enumerate(map(float, series.intervals)):
        pair = series.pair(k, k + 1)
        prior = _prior_for(pair, trend, interval) if trend and interval else None
        velocity = demons.solve(pair, options, None if initial is None else initial[k], prior)
        velocities.append(velocity)
        if interval and settings.prior != "none":
            trend = demons.Prior(
                transported(velocity, velocity).scaled(1 / interval), trust(pair, velocity, settings)
            )
        elif trend:
            trend = demons.Prior(transported(trend.velocity, velocity), trend.share)
    return Motion(velocities)


def transported(velocity: Field, along: Field) -> Field:
    """Move each point's velocity to where the flow of `along` takes that point."""
    back = field.exp(along, -1)
    return field.compose(velocity, back).plus(back, -1)


def trust(pair: Pair, velocity: Field, settings: SeriesSettings) -> Tensor:
    """Return the prior's weight in each iteration of the next interval, on the lattice of `velocity`.

    It is w/(1 + w) if uniform (eq. 3), and r times that if adaptive (eq. 4). The update gets all the rest:
    the weights of eq. 4 add up to less than 1, which would shrink the velocity in every iteration. r is the
    residual over its typical non-zero size Σr²/Σr, and at most 1. As a fraction of the intensity range it
    would be near 0 after any fair registration.
    """
    weight = PRIOR_WEIGHTS[settings.prior] * settings.temporal
    share = velocity.vectors.new_full(velocity.grid.shape, weight / (1 + weight))
    if settings.prior == "uniform":
        return share
    residual = filters.reduce(_residual(pair, velocity))
    typical = residual.square().sum() / residual.sum().clamp(min=1e-6)
    return share * (residual / typical.clamp(min=RESIDUAL_FLOOR)).clamp(max=1)


def _prior_for(pair: Pair, trend: demons.Prior, interval: float) -> demons.Prior:
    """Scale the prior to an interval. Where an image is unknown, the prior gets at least `UNSEEN_SHARE`."""
    share = trend.share
    if pair.coverage is not None:
        share = share.maximum((1 - filters.reduce(pair.coverage)) * UNSEEN_SHARE)
    return demons.Prior(trend.velocity.scaled(interval), share)


def _residual(pair: Pair, velocity: Field) -> Tensor:
    """How far the later image (X, Y, Z) is from the deformed earlier one, as a share of their range."""
    expected = resample(
        Image(pair.fixed, pair.grid), pair.grid, Transform(displacement=field.exp(velocity, -1))
    )
    span = (pair.moving.amax((0, 1, 2)) - pair.moving.amin((0, 1, 2))).clamp(min=1e-6)
    shares = pair.moving.new_tensor(np.divide(pair.weights, sum(pair.weights)))
    residual = ((pair.moving - expected.data).abs() / span).clamp(max=1) @ shares
    return residual if pair.coverage is None else residual * pair.coverage
