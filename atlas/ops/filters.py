"""Separable linear filters and finite differences, on volumes (X, Y, Z, ...)."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from atlas.ops import gpu
from atlas.ops.backend import array, needs_gradient, use_fused, use_kernels
from atlas.ops.cpu import filters as cpu
from atlas.ops.masks import above, as_floats
from atlas.ops.threads import share

_TAPS_PER_VOXEL = 80  # this many filter taps cost as much as one voxel of work in `threads.share`


class Band:
    """A matrix (outputs, inputs) whose rows are short runs of non-zeros, to apply along one axis."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.shape = matrix.shape
        used, length = matrix != 0, matrix.shape[1]
        first, stop = used.argmax(1), length - used[:, ::-1].argmax(1)
        taps = int((stop - first)[used.any(1)].max(initial=1))
        self.starts = np.minimum(np.where(used.any(1), first, np.maximum.accumulate(first)), length - taps)
        self._inputs = self.starts[:, None] + np.arange(taps)
        self._exact = np.take_along_axis(matrix, self._inputs, 1)
        self.weights = self._exact.astype(np.float32)
        self._blocks: dict[int, tuple[np.ndarray, np.ndarray, int]] = {}
        self._taps: dict[tuple[torch.dtype, torch.device], list[tuple[Tensor, Tensor]]] = {}
        self._tables: dict[torch.device, tuple[Tensor, Tensor]] = {}

    @property
    def matrix(self) -> np.ndarray:
        """It is made anew, since many bands are cached and a long axis has a large matrix."""
        matrix = np.zeros(self.shape)
        np.put_along_axis(matrix, self._inputs, self._exact, 1)
        return matrix

    def taps(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return, for each tap, every row's input index and weight, cached on the device of `like`."""
        key = like.dtype, like.device
        if key not in self._taps:
            columns, weights = self._inputs.T.copy(), like.new_tensor(self._exact.T.copy())
            self._taps[key] = list(zip(torch.tensor(columns, device=like.device), weights, strict=True))
        return self._taps[key]

    def tables(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The starts and the weights (taps, outputs) for the fused kernel, cached on the device."""
        if device not in self._tables:
            starts = torch.tensor(self.starts, dtype=torch.int32, device=device)
            self._tables[device] = starts, torch.tensor(self.weights.T.copy(), device=device)
        return self._tables[device]

    def blocks(self, channels: int) -> tuple[np.ndarray, np.ndarray, int]:
        """The matrix for a line of interleaved `channels`, in blocks of `LANES` outputs, for the kernel.

        Returns each block's first input, its weights (blocks, terms, LANES), and a step. With a step of 0, a
        term is a column: one input for all lanes. Otherwise it is a diagonal: `LANES` consecutive inputs,
        which lie that step beyond those of the term before. The last block's outputs overlap those before.
        """
        if channels not in self._blocks:
            rows = self.shape[0] * channels
            firsts = np.minimum(np.arange(0, rows, cpu.LANES), max(rows - cpu.LANES, 0))
            row, channel = np.divmod(firsts[:, None] + np.arange(min(cpu.LANES, rows)), channels)
            block, lane, tap = np.nonzero(self.weights[row])
            source = row[block, lane], tap
            columns = self._inputs[source] * channels + channel[block, lane]
            layouts = [
                _terms(block, places, len(firsts), step)
                for places, step in ((columns, 0), (columns - lane, channels))
            ]
            starts, terms, step = min(layouts, key=lambda layout: layout[1].max(initial=0))
            dense = np.zeros((len(firsts), terms.max(initial=0) + 1, cpu.LANES), np.float32)
            dense[block, terms, lane] = self.weights[source]
            self._blocks[channels] = starts, dense, step
        return self._blocks[channels]

    @cached_property
    def adjoint(self) -> "Band":
        return Band(self.matrix.T)


def _terms(
    block: np.ndarray, places: np.ndarray, count: int, step: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the least of the `places` in each of `count` blocks, each place's term, and the `step`."""
    starts = np.full(count, places.max(initial=0))
    np.minimum.at(starts, block, places)
    return starts, (places - starts[block]) // max(step, 1), step


def along(volume: Tensor, band: Band, axis: int) -> Tensor:
    """`band` applied along one axis. Differentiable."""
    if needs_gradient(volume):
        return _Along.apply(volume, band, axis)
    if use_fused(volume, makes=volume.numel() // band.shape[1] * band.shape[0]):
        out = volume.new_empty((*volume.shape[:axis], band.shape[0], *volume.shape[axis + 1 :]))
        sizes = *band.shape, band.weights.shape[1], prod(volume.shape[axis + 1 :])
        gpu.launch("filters.along", out.numel(), [out], volume, *band.tables(volume.device), *sizes)
        return out
    if not use_kernels(volume):
        return _along_torch(volume, band, axis)
    return _separable_cpu(volume, [band if n == axis else _window(volume.shape[n], 0) for n in range(3)])


def separable(volume: Tensor, bands: Sequence[Band]) -> Tensor:
    """One band along each of the first three axes. Differentiable."""
    if use_kernels(volume) and not needs_gradient(volume):
        return _separable_cpu(volume, bands)
    grows = bands[2].shape[0] > bands[2].shape[1]
    for axis in (2, 1, 0) if grows else (0, 1, 2):
        volume = along(volume, bands[axis], axis)
    return volume


def gaussian(volume: Tensor, sigma: float | Sequence[float] | np.ndarray) -> Tensor:
    """Gaussian smoothing, `sigma` in voxels, with weights renormalised at the edges."""
    widths = np.broadcast_to(sigma, 3)
    return separable(volume, [_gaussian(n, float(s), 1) for n, s in zip(volume.shape, widths, strict=False)])


def regional_mean(values: Tensor, region: Tensor, sigma: float | np.ndarray) -> Tensor:
    """The Gaussian mean around each voxel of those `values` that lie in `region`. `sigma` is in voxels."""
    weight = as_floats(region)
    return gaussian(values * weight, sigma) / gaussian(weight, sigma).clamp_(min=1e-6)


def reduce(volume: Tensor, factor: int = 2) -> Tensor:
    """Smooth, and keep every `factor`-th voxel from the first, reaching at least as far as the last."""
    sigma = 0.45 * (factor**2 - 1) ** 0.5
    return (
        separable(volume, [_gaussian(n, sigma, factor) for n in volume.shape[:3]]) if factor > 1 else volume
    )


def enlarge(volume: Tensor, shape: Sequence[int], factor: int = 2) -> Tensor:
    """Interpolate a volume on every `factor`-th voxel linearly to all the voxels of `shape`."""
    return separable(
        volume, [interpolation(n, m, 1 / factor) for n, m in zip(shape[:3], volume.shape, strict=False)]
    )


def window_mean(volume: Tensor, radius: int) -> Tensor:
    """The mean over the part of a (2·radius + 1)³ window that lies inside the volume."""
    return separable(volume, [_window(n, radius) for n in volume.shape[:3]])


def interior(mask: Tensor) -> Tensor:
    """The voxels that lie wholly within a mask of floats, together with all their neighbours."""
    return above(window_mean(mask, 1), 0.99)


def dilate(mask: Tensor, radius: int) -> Tensor:
    """A boolean mask grown by a cube."""
    if not use_kernels(mask, torch.bool):
        return window_mean(mask.float(), radius) > 0
    out = mask.new_empty(mask.shape)
    cpu.dilate(array(mask).view(np.uint8), radius, out.numpy().view(np.uint8))
    return out


def derivative(volume: Tensor, axis: int) -> Tensor:
    """Central differences per voxel: one-sided at the ends, zero along an axis of one voxel."""
    return along(volume, _difference(volume.shape[axis]), axis)


def laplacian(volume: Tensor) -> Tensor:
    """The sum of the differences to each voxel's neighbours."""
    x, y, z = (along(volume, _second_difference(volume.shape[axis]), axis) for axis in range(3))
    return x + y + z


def determinant(displacement: Tensor, voxel: float = 1.0) -> Tensor:
    """The Jacobian determinant (X, Y, Z) of x + displacement(x), in voxels of that length. Differentiable."""
    if use_kernels(displacement) and not needs_gradient(displacement):
        vectors, out = array(displacement), np.empty(displacement.shape[:3], np.float32)
        share(
            lambda part: cpu.determinant(vectors, float(voxel), part.start, part.stop, out),
            len(out),
            out.size,
        )
        return torch.from_numpy(out)
    unit = torch.eye(3, dtype=displacement.dtype, device=displacement.device)
    a, b, c = (derivative(displacement, axis) / voxel + unit[axis] for axis in range(3))
    return (a * torch.linalg.cross(b, c)).sum(-1)


def bracket(a: Tensor, b: Tensor) -> Tensor:
    """The Lie bracket Da·b − Db·a of two vector fields (X, Y, Z, 3), all in voxels. Differentiable."""
    if use_kernels(a) and not needs_gradient(a, b):
        fields, out = (array(a), array(b)), np.empty(a.shape, np.float32)
        share(lambda part: cpu.bracket(*fields, part.start, part.stop, out), len(out), out.size // 3)
        return torch.from_numpy(out)
    x, y, z = (derivative(a, n) * b[..., n, None] - derivative(b, n) * a[..., n, None] for n in range(3))
    return x + y + z


def _separable_cpu(volume: Tensor, bands: Sequence[Band]) -> Tensor:
    (x, y, z), (nx, ny, _, *channels) = bands, volume.shape
    result = volume.new_empty((x.shape[0], y.shape[0], z.shape[0], *channels))
    values, out = array(volume).reshape(nx, ny, -1), result.numpy().reshape(x.shape[0], y.shape[0], -1)
    arguments = values, (x.starts, x.weights), (y.starts, y.weights), z.blocks(prod(channels))
    voxels = out.size * (x.weights.shape[1] + y.weights.shape[1] + z.weights.shape[1]) / _TAPS_PER_VOXEL
    share(lambda part: cpu.separable(*arguments, part.start, part.stop, out), len(out), voxels)
    return result


def _along_torch(volume: Tensor, band: Band, axis: int) -> Tensor:
    shape = (-1,) + (1,) * (volume.ndim - 1 - axis)
    (inputs, weights), *others = band.taps(volume)
    total = volume.index_select(axis, inputs).mul_(weights.view(shape))
    for inputs, weights in others:
        total.addcmul_(volume.index_select(axis, inputs), weights.view(shape))
    return total


class _Along(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, volume: Tensor, band: Band, axis: int) -> Tensor:
        ctx.band, ctx.axis = band, axis
        return along(volume, band, axis)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return along(gradient, ctx.band.adjoint, ctx.axis), None, None


@lru_cache(512)
def interpolation(length: int, points: int, scale: float, shift: float = 0, continued: bool = True) -> Band:
    """Linear interpolation between `points` at scale·i + shift, for `length` indices i.

    More than half a step beyond the ends, the values are `continued`, or else 0.
    """
    places = np.arange(length)[:, None] * scale + shift
    matrix = np.maximum(1 - np.abs(places.clip(0, points - 1) - np.arange(points)), 0)
    return Band(matrix * (continued | ((places >= -0.5) & (places < points - 0.5))))


def upsampling(length: int) -> Band:
    """Linear interpolation to `length` voxels from just enough points on every second voxel."""
    return interpolation(length, length // 2 + 1, 0.5)


@lru_cache(512)
def doubling(points: int, first: int = 0, stop: int | None = None) -> Band:
    """Catmull-Rom interpolation to the points and halfway between them. Linear in the first and last gap.

    It has the outputs from `first` to `stop`.
    """
    matrix = upsampling(2 * points - 1).matrix
    for gap in range(1, points - 2):
        matrix[2 * gap + 1, gap - 1 : gap + 3] = np.array([-1, 9, 9, -1]) / 16
    return Band(matrix[first:stop])


def _averaging(length: int, factor: int, profile: Callable[[np.ndarray], np.ndarray]) -> Band:
    centres = np.minimum(np.arange(0, length - 1 + factor, factor), length - 1)
    matrix = profile(np.abs(centres[:, None] - np.arange(length))).astype(float)
    return Band(matrix / matrix.sum(1, keepdims=True))


@lru_cache(1024)
def _gaussian(length: int, sigma: float, factor: int) -> Band:
    return _averaging(length, factor, lambda d: np.exp(-0.5 * (d / max(sigma, 1e-6)) ** 2) * (d <= 3 * sigma))


@lru_cache(256)
def _window(length: int, radius: int) -> Band:
    return _averaging(length, 1, lambda d: d <= radius)


@lru_cache(256)
def _difference(length: int) -> Band:
    return Band(np.array(np.gradient(np.eye(length), axis=0)) if length > 1 else np.zeros((1, 1)))


@lru_cache(256)
def _second_difference(length: int) -> Band:
    differences = np.diff(np.eye(length), axis=0)
    return Band(-differences.T @ differences)
