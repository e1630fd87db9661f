"""A quantitative template follows its scans' trend over age: each voxel is a local-linear regression.

A plain kernel mean is flat where the scans lie on one side of its age, so that the youngest template would
have the values of older brains.
"""

from torch import Tensor

from atlas.groupwise.update import WeightedMean

_REACH = 2.0  # standard deviations of the ages at a voxel: how far from their mean the line is followed


def moments(name: str) -> tuple[str, str]:
    """The keys of a channel's two further means: of the scans' lags in age, and of lag times value."""
    return f"{name} lag", f"{name} product"


def at_own_age(values: WeightedMean, lags: WeightedMean, products: WeightedMean) -> tuple[Tensor, Tensor]:
    """Return the regression's value at a lag of 0, and the standard deviation about its line."""
    mean, deviation, lag, spread = values.mean(), values.deviation(), lags.mean(), lags.deviation()
    varies, spread = spread > 0.01 * lag.abs() + 1e-6, spread.clamp_(min=1e-6)  # less is rounding
    slope = ((products.mean() - mean * lag) / spread).clamp_(-deviation, deviation).mul_(varies)
    fitted = mean - slope * (lag / spread).clamp_(-_REACH, _REACH)
    if mean.amin() >= 0:
        fitted.clamp_(0, 1 if mean.amax() <= 1 else None)  # a fraction stays one
    return fitted, (deviation.square_() - slope.square_()).clamp_(min=0).sqrt_()
