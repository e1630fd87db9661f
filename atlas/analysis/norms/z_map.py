"""A scan's local volumes, as z-scores against the cohort's."""

import numpy as np
import torch
from torch import Tensor

from atlas.analysis import source
from atlas.analysis.model import MapNorm, Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.norms.volumes import (
    LEAST_DEGREES_OF_FREEDOM,
    normal_score,
    plain_support,
    prediction_variance,
    support,
)
from atlas.analysis.scan.fit import LEAST_DEVIATION, AtlasFit, log_jacobian
from atlas.geometry import field
from atlas.geometry.image import Image, resample
from atlas.groupwise.growth import neighbours
from atlas.groupwise.kernel import Kernel
from atlas.ops import filters

_NEARBY, _BORROWED = 3.0, 8.0  # voxels, and the degrees of freedom that their variance lends to a voxel's
_FEWEST = 1.5  # people near an age
_TABLE = np.sinh(np.linspace(-6, 6, 2001))  # values of t, between which z is interpolated


def fit_map_norm(kernel: Kernel, age: float, inflation: float) -> MapNorm | None:
    """The norm of the z-map at `age`, or None if the cohort is too small, as a whole or near that age."""
    weights = kernel.weights(age)
    room, overall = (
        weights @ kernel.residual_dof,
        support(kernel, age, kernel.pooled_weights(age, 1e6)),
    )
    if kernel.effective_size(age) < _FEWEST or room < 0.1 or overall.freedom < LEAST_DEGREES_OF_FREEDOM:
        return None
    return MapNorm(scale=round(inflation / room**0.5, 2), support=support(kernel, age, weights))


def z_map(fit: AtlasFit, setting: Setting, doubtful: Image | None) -> np.ndarray | None:
    """The z-score of the scan's log-Jacobian at each voxel, or None if the atlas has no norm for it.

    It is 0 outside the brain, and where the scan is unknown or `doubtful`.
    A few people can agree at a voxel by chance, so its variance is moderated by that of its surroundings
    (Smyth, Linear models and empirical Bayes methods for assessing differential expression).
    """
    model, factor, freedom = fit.blend.atlas.model, 0.0, 0.0
    for knot, share in neighbours(model.ages, fit.blend.age).items():
        if (norm := _map_norm(model, knot)) is None:
            return None
        factor += share * norm.scale**2 * prediction_variance(norm.support, setting.terms)
        freedom += share * norm.support.freedom
    deviation = fit.on_grid(source.LOG_JACOBIAN_DEVIATION)
    squares = freedom * deviation.square() + (_BORROWED - 2) * local_variance(deviation, fit.brain)
    variance = squares * (factor / (freedom + _BORROWED))
    for terms in setting.unknown:
        variance += expected_log_jacobian(fit, terms).square()
    excess = (
        fit.log_jacobian - expected_log_jacobian(fit, setting.terms) - fit.on_grid(source.LOG_JACOBIAN_MEAN)
    )
    t, scored = (excess * variance.rsqrt()).cpu().numpy(), fit.seen.cpu().numpy() > 0
    if doubtful is not None:
        scored &= resample(doubtful, fit.grid).numpy() < 0.5
    scores = np.zeros_like(t)
    scores[scored] = np.interp(t[scored], _TABLE, normal_score(_TABLE, freedom + _BORROWED))
    return scores


def local_variance(deviation: Tensor, brain: Tensor) -> Tensor:
    """The mean variance in the brain around each voxel."""
    total, weight = (filters.gaussian(x, _NEARBY) for x in (deviation.square() * brain, brain))
    return (total / (weight + 1e-6)).clamp(min=LEAST_DEVIATION**2)


def expected_log_jacobian(fit: AtlasFit, terms: np.ndarray) -> Tensor:
    """The part of a log-Jacobian that the covariates explain."""
    if not terms.any():
        return torch.zeros_like(fit.brain)
    atlas, age = fit.blend.atlas, fit.blend.age
    shape = fit.grid.moved(np.linalg.inv(atlas.growth.size(age)))
    return log_jacobian(field.exp(atlas.effects.velocity(age, terms)), shape)


def _map_norm(model: Model, knot: int) -> MapNorm | None:
    people = model.knots[knot].effective_size
    if model.format_version > 1:
        return model.knots[knot].maps
    if people < _FEWEST or model.people <= LEAST_DEGREES_OF_FREEDOM + 1:
        return None
    return MapNorm(scale=(people / (people - 1)) ** 0.5, support=plain_support(people))
