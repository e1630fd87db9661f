"""Real, periodic, band-limited fields, stored as coefficients (..., I, J, K) of their lowest frequencies.

The basis is Hartley's form of the Fourier basis, cas(ξx) = cos(ξx) + sin(ξx) along each axis, with ξ from
−highest to +highest. It is real and orthonormal, so the mean of f·g is the dot product of their
coefficients. With so few frequencies, a matrix product per axis is faster than a padded FFT.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from atlas.ops.backend import constant


class Spectrum:
    """Fields with up to `highest` cycles over each of `periods` voxels, in the type and device of `like`."""

    def __init__(self, periods: Sequence[float], highest: Sequence[int], like: Tensor) -> None:
        self.periods, self.highest, self.like = tuple(periods), tuple(highest), like.new_empty(0)
        self.shape = tuple(2 * k + 1 for k in highest)
        self._angular = [2 * np.pi / p * np.arange(-k, k + 1) for p, k in zip(periods, highest, strict=True)]
        self.frequencies = [
            like.new_tensor(xi).reshape(-1, *[1] * (2 - axis)) for axis, xi in enumerate(self._angular)
        ]
        # A product has twice the band. On more than 3·highest points, none of it is aliased into the band.
        counts = [-(-(3 * k + 1) // 8) * 8 if k else 1 for k in highest]
        self._synthesis = self._bases([np.arange(n) * p / n for n, p in zip(counts, periods, strict=True)])
        self._analysis = [(basis.T / len(basis)).contiguous() for basis in self._synthesis]

    def values(self, coefficients: Tensor) -> Tensor:
        """A field on the points where products are taken."""
        return _transformed(coefficients, self._synthesis)

    def truncated(self, values: Tensor) -> Tensor:
        """The coefficients within the band, of a product of two results of `values`."""
        return _transformed(values, self._analysis)

    def sampled(self, coefficients: Tensor, shape: Sequence[int], stride: float = 1) -> Tensor:
        """A field at every `stride`-th voxel from the first."""
        return _transformed(coefficients, self._bases([np.arange(n) * stride for n in shape]))

    def gathered(self, samples: Tensor, stride: float = 1) -> Tensor:
        """The adjoint of `sampled`."""
        bases = self._bases([np.arange(n) * stride for n in samples.shape[-3:]])
        return _transformed(samples, [basis.T for basis in bases])

    def resized(self, coefficients: Tensor) -> Tensor:
        """A field of another band over the same periods, cut or padded to this band."""
        extra = [(n - m) // 2 for n, m in zip(self.shape, coefficients.shape[-3:], strict=True)]
        return functional.pad(coefficients, [n for n in reversed(extra) for _ in range(2)])

    def derivative(self, coefficients: Tensor, axis: int) -> Tensor:
        """Exact, per voxel: the derivative of cas(ξx) is ξ·cas(−ξx)."""
        return (coefficients * self.frequencies[axis]).flip(axis - 3)

    def gradient(self, coefficients: Tensor) -> Tensor:
        """The derivatives along the three axes, as a new first dimension."""
        return torch.stack([self.derivative(coefficients, axis) for axis in range(3)])

    def divergence(self, vectors: Tensor) -> Tensor:
        x, y, z = (self.derivative(vectors[axis], axis) for axis in range(3))
        return x + y + z

    def curl(self, vectors: Tensor) -> Tensor:
        pairs = ((1, 2), (2, 0), (0, 1))
        return torch.stack(
            [self.derivative(vectors[j], i) - self.derivative(vectors[i], j) for i, j in pairs]
        )

    def _bases(self, positions: Sequence[np.ndarray]) -> list[Tensor]:
        phases = [np.outer(x, xi) for x, xi in zip(positions, self._angular, strict=True)]
        return [constant(np.cos(phase) + np.sin(phase), self.like) for phase in phases]


def _transformed(volume: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """One matrix (outputs, inputs) along each of the last three axes."""
    x, y, z = matrices
    volume = y @ (volume @ z.T)
    return (x @ volume.flatten(-2)).unflatten(-1, volume.shape[-2:])
