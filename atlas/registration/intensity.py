"""Bring an image's intensities to the scale that registration expects: background 0, tissue about 1."""

from dataclasses import dataclass

import numpy as np

from atlas.ops.masks import quantiles

_PEDESTAL = 1.5  # the darkest tissue lies at most this many times the brain's range above true zero


@dataclass(frozen=True, eq=False)
class Normalised:
    """`data` is (original − offset) / level, and 0 outside the mask or where the original is not finite."""

    data: np.ndarray
    foreground: np.ndarray  # the mask if there was one, otherwise what stands out from the background
    offset: float
    level: float
    stripped: bool  # whether `data` is 0 outside `foreground`
    flat: bool  # whether the background was one value, as around a stripped brain


def normalise(array: np.ndarray, mask: np.ndarray | None = None) -> Normalised:
    """Scale background to 0 and tissue to about 1, regardless of input scale and of voxels outside `mask`."""
    finite = np.isfinite(array)
    offset, flat = _background(array, finite) if mask is None else (0.0, True)
    foreground = finite & (mask if mask is not None else _foreground(array, finite, offset, flat))
    values = _subsample(array[foreground])
    if not values.size:
        return Normalised(np.zeros_like(array), foreground, offset, 1.0, True, flat)
    low, dark, high = quantiles(values, [0.005, 0.25, 0.995])
    keep = finite if mask is None else foreground
    if dark < offset or (dark == offset and mask is None):  # z-scored, so zero is not the darkest value
        offset, keep = low, foreground
    elif mask is not None and high > low:
        offset = max(0.0, low - _PEDESTAL * (high - low))
    level = float(np.clip(values, low, high).mean(dtype=np.float64)) - offset
    level = level if level > 0 else 1.0
    data = array - np.float32(offset)
    data /= np.float32(level)
    np.copyto(data, 0, where=~keep)
    return Normalised(data, foreground, offset, level, keep is foreground, flat)


def _subsample(values: np.ndarray) -> np.ndarray:
    return values[:: max(1, values.size // 100_000) | 1]


def _background(array: np.ndarray, finite: np.ndarray) -> tuple[float, bool]:
    """The background's level, read off the edges of the volume, and whether it is exactly constant."""
    rim = np.ones(array.shape, bool)
    rim[tuple(slice(1, -1) if n > 2 else slice(None) for n in array.shape)] = False
    values = array[rim & finite]
    if values.size < 0.5 * rim.sum():  # the background is not a number
        return min(0.0, float(array[finite].min(initial=0))), True
    candidates = np.percentile(values, [25, 50], method="lower")
    shares = [(values == candidate).mean() for candidate in candidates]
    return (
        (float(candidates[np.argmax(shares)]), True) if max(shares) > 0.3 else (float(candidates[0]), False)
    )


def _foreground(array: np.ndarray, finite: np.ndarray, background: float, flat: bool) -> np.ndarray:
    """Mark voxels clearly above the background; in a stripped image with many below it, all that differ."""
    values = _subsample(array[finite & (array != background)]) - background
    if not values.size:
        return np.zeros(array.shape, bool)
    if flat and (values < -0.1 * np.abs(values).mean()).mean() > 0.25:
        return array != background
    values = np.minimum(values, quantiles(values, [0.995])[0])
    threshold = 0.0
    for _ in range(5):  # settles at a fifth of the tissue's mean, above the noise
        threshold = 0.2 * float(values[values >= threshold].mean()) if values.max() > 0 else 0.0
    return array > background + threshold
