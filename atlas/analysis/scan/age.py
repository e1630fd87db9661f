"""Estimating a scan's age from its size, shape and appearance.

The scan is registered to one knot. Around that knot, each cue's trend with age is read from the templates,
and the scan is placed on it by least squares. The cues are averaged by their precision, and all this is
repeated from the knot nearest the result.

The error of size comes from the cohort's spread. That of shape and appearance has two parts: how much the
regions of the brain disagree, by a jackknife over blocks; and what they may share, such as a scanner's
contrast, which is taken to be a fixed part of the scan's whole difference from the trend.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from atlas.analysis import source
from atlas.analysis.blend import Blend
from atlas.analysis.model import Model
from atlas.analysis.norms.volumes import log_moments
from atlas.analysis.norms.z_map import expected_log_jacobian
from atlas.analysis.scan.fit import AtlasFit, driving_template, log_jacobian
from atlas.analysis.source import Atlas
from atlas.geometry.image import Image, resample
from atlas.ops import filters
from atlas.registration.intensity import normalise
from atlas.registration.register import align
from atlas.registration.scan import PreparedScan

PASSES = 4
BLOCKS = 3  # along each axis of the brain
WINDOW = 3.0  # the standard deviation of the weights of knots in a trend, in knots
SMOOTHING = 1.5  # voxels; finer detail tells individuals apart, not ages
SHARED_SHAPE, SHARED_APPEARANCE = 0.15, 0.3
CORRELATION = 0.5  # between the cues' errors: a brain that is ahead in one tends to be ahead in all
_MOST_VOXELS = 400_000  # in the brain; with more, the passes use voxels twice as large
_STRONG_GROWTH = 4.0  # deviations of brain volume; over less change, a parabola would fit only noise
_UNKNOWN_SPREAD = 0.1  # of brain volume, if the cohort is too small to tell
_SITE_SPREAD = 0.2  # of log brain volume: masks of one brain differ that much in the fluid that they keep


@dataclass(frozen=True)
class Estimate:
    age: float
    error: float  # one standard error; infinite if nothing can be said


@dataclass(frozen=True, eq=False)
class Dating:
    estimate: Estimate
    cues: dict[str, Estimate]
    fit: AtlasFit  # the last one made
    site_error: float  # by how much another site's scans may seem older or younger, as a standard error

    def at_another_site(self) -> "Dating":
        """With errors that allow for a scan that is unlike the cohort's."""

        def widened(estimate: Estimate) -> Estimate:
            return Estimate(estimate.age, float(np.hypot(estimate.error, self.site_error)))

        return replace(
            self, estimate=widened(self.estimate), cues={n: widened(c) for n, c in self.cues.items()}
        )


def estimate_age(
    atlas: Atlas, scan: PreparedScan, terms: np.ndarray, *, trust_headers: bool = False
) -> Dating:
    """Estimate the age of a scan with the covariates `terms`. At least two knots must have its channels."""
    model = atlas.model
    usable = [k for k, knot in enumerate(model.knots) if set(scan.channels) <= set(knot.channels)]
    knot, start = _first_guess(atlas, scan, usable, trust_headers)
    visited: dict[int, Dating] = {}
    while knot not in visited and len(visited) < PASSES:
        voxels = float(atlas.image(knot, source.MASK_PROBABILITY).data.sum())
        reduction = 2 if voxels > _MOST_VOXELS else 1
        fit = AtlasFit.of(atlas, scan, model.ages[knot], start, reduction, trust_headers=trust_headers)
        cues = _cues(fit, _Trend.around(model, usable, knot), terms)
        visited[knot] = Dating(
            _combined(list(cues.values()), model.ages[knot]), cues, fit, _site_error(atlas)
        )
        knot = _nearest(model, usable, visited[knot].estimate.age)
        start, scan = carried_affine(fit, model.ages[knot]), fit.scan
    return min(visited.values(), key=lambda dating: abs(dating.estimate.age - dating.fit.blend.age))


def carried_affine(fit: AtlasFit, age: float) -> np.ndarray:
    """A fit's affine, for starting from the template of another age."""
    growth = fit.blend.atlas.growth
    return fit.registration.affine @ growth.size(fit.blend.age) @ np.linalg.inv(growth.size(age))


def _nearest(model: Model, knots: list[int], age: float) -> int:
    return min(knots, key=lambda knot: abs(model.ages[knot] - age))


def _first_guess(
    atlas: Atlas, scan: PreparedScan, knots: list[int], trust_headers: bool
) -> tuple[int, np.ndarray]:
    """The knot that the scan's size suggests, which is the middle one if size says little, and an affine."""
    model, middle = atlas.model, knots[len(knots) // 2]
    blend = Blend.at(atlas, model.ages[middle])
    matrix = align(driving_template(blend, scan.channels).as_scan(), scan, search=not trust_headers)
    sizes = np.trace(atlas.growth.log_stretches, axis1=1, axis2=2)
    excess = np.log(abs(np.linalg.det(matrix))) + sizes[middle] - sizes[knots]
    misfit = (excess / max(_log_volumes(model, knots)[1].mean(), 0.05)) ** 2
    ages = np.array(model.ages)[knots]
    knot = _nearest(model, knots, np.average(ages, weights=np.exp((misfit.min() - misfit) / 2)))
    return knot, matrix @ atlas.growth.size(blend.age) @ np.linalg.inv(atlas.growth.size(model.ages[knot]))


def _log_volumes(model: Model, knots: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation of log brain volume. The mean is NaN where the atlas has no norm."""
    norms = [model.knots[knot].brain_volume for knot in knots]
    means, spreads = zip(*(log_moments(norm) if norm else (np.nan, None) for norm in norms), strict=True)
    return np.array(means), np.maximum([_UNKNOWN_SPREAD if s is None else s for s in spreads], 0.01)


@dataclass(frozen=True, eq=False)
class _Trend:
    """The weights of `knots` in the level and slope at `age` of a fitted line or parabola."""

    age: float
    knots: list[int]
    level: np.ndarray
    slope: np.ndarray

    @classmethod
    def around(cls, model: Model, usable: list[int], knot: int) -> "_Trend":
        places = np.arange(len(usable)) - usable.index(knot)
        near = np.abs(places) <= 2 * WINDOW
        knots = np.array(usable)[near].tolist()
        roots = np.exp(-0.25 * (places[near] / WINDOW) ** 2)
        offsets = np.array(model.ages)[knots] - model.ages[knot]
        means, spreads = _log_volumes(model, knots)
        bends = len(knots) > 4 and np.ptp(means) > _STRONG_GROWTH * spreads.mean()
        powers = np.vander(offsets, 3 if bends else 2, increasing=True)
        level, slope, *_ = np.linalg.pinv(powers * roots[:, None]) * roots
        return cls(model.ages[knot], knots, level, slope)

    def through(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The level and the slope (2, N)."""
        return np.stack([self.level, self.slope]).astype(np.float32) @ np.stack(values)


def _cues(fit: AtlasFit, trend: _Trend, terms: np.ndarray) -> dict[str, Estimate]:
    inside = fit.seen[::2, ::2, ::2] > 0
    if not inside.any():
        return dict.fromkeys(("size", "shape", "appearance"), Estimate(trend.age, np.inf))
    places = inside.nonzero().cpu().numpy()
    positions = (places - places.min(0)) / (np.ptp(places, axis=0) + 1)
    blocks = (positions * BLOCKS).astype(int) @ BLOCKS ** np.arange(3)

    def features(volume: Tensor) -> np.ndarray:
        return filters.gaussian(volume, SMOOTHING)[::2, ::2, ::2][inside].cpu().numpy()

    shapes, looks = zip(*(map(features, _seen_from(fit, knot)) for knot in trend.knots), strict=True)
    level, slope = trend.through(shapes)
    own = features(fit.log_jacobian - expected_log_jacobian(fit, terms))
    columns = np.stack([own - level, slope, np.ones_like(level)])
    shape = _placed(trend.age, columns / features(fit.log_jacobian_spread()), blocks, SHARED_SHAPE)

    # Offset, gain and a bias field differ between scans of one age, so they must not count as age.
    level, slope = trend.through(looks)
    bias = [level * axis**power for axis in (positions - 0.5).T for power in (1, 2)]
    columns = np.stack([features(fit.warped) - level, slope, np.ones_like(level), level, *bias])
    spread = features(fit.on_grid(source.deviation(next(iter(fit.scan.channels)))))
    weights = 1 / np.hypot(spread / max(np.median(spread), 1e-30), 0.5)
    appearance = _placed(trend.age, columns * weights, blocks, SHARED_APPEARANCE)
    return {"size": _from_size(fit, trend, terms), "shape": shape, "appearance": appearance}


def _seen_from(fit: AtlasFit, knot: int) -> tuple[Tensor, Tensor]:
    """What a typical scan of a knot's age would give in place of the fit's log-Jacobian and warped image."""
    atlas = fit.blend.atlas
    growth = atlas.growth.transform(fit.blend.age, atlas.model.ages[knot])
    template = atlas.image(knot, source.plain(atlas.model, next(iter(fit.scan.channels))))
    image = Image.of(normalise(template.numpy()).data, template.grid, atlas.device)
    look = resample(image.smoothed_for(fit.grid.voxel_size), fit.grid, growth, "cubic").data
    shape = resample(atlas.image(knot, source.LOG_JACOBIAN_MEAN), fit.grid, growth).data
    if growth.displacement is not None:
        shape += log_jacobian(growth.displacement, fit.grid.moved(growth.before))
    return shape, look


def _site_error(atlas: Atlas) -> float:
    """The mean time in which a brain grows by `_SITE_SPREAD`, and at most a quarter of the atlas's span."""
    growth = np.ptp(np.trace(atlas.growth.log_stretches, axis1=1, axis2=2))
    return float(np.ptp(atlas.model.ages) * _SITE_SPREAD / max(growth, 4 * _SITE_SPREAD))


def _from_size(fit: AtlasFit, trend: _Trend, terms: np.ndarray) -> Estimate:
    model = fit.blend.atlas.model
    means, spreads = _log_volumes(model, trend.knots)
    rate, people = float(trend.slope @ means), np.mean([model.knots[k].effective_size for k in trend.knots])
    norm = model.knots[model.ages.index(trend.age)].brain_volume
    if norm is None or not abs(rate) > 1e-9 or fit.is_partial():
        return Estimate(trend.age, np.inf)
    excess = np.log(fit.brain_volume()) - trend.level @ means - terms @ norm.effects
    return Estimate(
        float(trend.age + excess / rate), float(spreads.mean() * (1 + 1 / people) ** 0.5 / abs(rate))
    )


def _placed(age: float, columns: np.ndarray, blocks: np.ndarray, shared: float) -> Estimate:
    """The age at which the slope, `columns[1]`, best explains `columns[0]`, beside multiples of the rest."""
    pair, others = np.split(columns.astype(float), [2])
    change, slope = pair - np.linalg.lstsq(others @ others.T, others @ pair.T)[0].T @ others
    products, squares = (np.bincount(blocks, slope * factor)[np.unique(blocks)] for factor in (change, slope))
    if (squares.sum() - squares).min() <= 1e-9:
        return Estimate(age, np.inf)
    without_one = (products.sum() - products) / (squares.sum() - squares)
    variance = (len(squares) - 1) * without_one.var() + shared**2 * (change @ change) / squares.sum()
    return Estimate(float(age + products.sum() / squares.sum()), max(float(variance) ** 0.5, 1e-6))


def _combined(cues: list[Estimate], fallback: float) -> Estimate:
    """The mean by precision. Where the cues disagree by more than their errors, the error grows to match."""
    known = [(cue.age, cue.error) for cue in cues if np.isfinite(cue.error)]
    if not known:
        return Estimate(fallback, np.inf)
    ages, errors = np.array(known).T
    weights = errors**-2 / (errors**-2).sum()
    parts, age = weights * errors, weights @ ages
    variance = CORRELATION * parts.sum() ** 2 + (1 - CORRELATION) * parts @ parts
    disagreement = (((ages - age) / errors) ** 2).sum() / max(1, len(known) - 1)
    return Estimate(float(age), float(np.sqrt(variance * max(1, disagreement))))
