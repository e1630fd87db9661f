"""Smooth, invertible maps of points (3, N), from which the phantom's shapes are composed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Profile = Callable[[np.ndarray], np.ndarray | float]


@dataclass(frozen=True)
class Linear:
    matrix: np.ndarray  # 4×4

    def apply(self, points: np.ndarray) -> np.ndarray:
        matrix = self.matrix.astype(points.dtype)
        return matrix[:3, :3] @ points + matrix[:3, 3:]

    def undo(self, points: np.ndarray) -> np.ndarray:
        return Linear(np.linalg.inv(self.matrix)).apply(points)


@dataclass(frozen=True)
class Slide:
    """Scale and shift one coordinate by functions of the other two."""

    axis: int
    shift: Profile = lambda points: 0.0
    log_scale: Profile = lambda points: 0.0

    def apply(self, points: np.ndarray) -> np.ndarray:
        moved = points.copy()
        moved[self.axis] *= np.exp(self.log_scale(points))
        moved[self.axis] += self.shift(points)
        return moved

    def undo(self, points: np.ndarray) -> np.ndarray:
        moved = points.copy()
        moved[self.axis] -= self.shift(points)
        moved[self.axis] /= np.exp(self.log_scale(points))
        return moved


@dataclass(frozen=True)
class Push:
    """Move points along their rays from `centre`, within the shell between two radii.

    `amount` is a function of the unit direction. The map is invertible while it stays within ±1.
    """

    inner: float
    outer: float
    amount: Profile
    centre: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def apply(self, points: np.ndarray) -> np.ndarray:
        return self._along_rays(points, self._pushed)

    def undo(self, points: np.ndarray) -> np.ndarray:
        return self._along_rays(points, self._unpushed)

    def _along_rays(self, points: np.ndarray, change: Callable[..., np.ndarray]) -> np.ndarray:
        offset = points - np.array(self.centre, points.dtype)[:, None]
        radius = np.sqrt((offset**2).sum(0))
        shell = np.flatnonzero((radius > self.inner) & (radius < self.outer))
        radius = radius[shell]
        direction = offset.take(shell, 1) / radius
        moved = points.copy()
        shifts = direction * (change(radius, self.amount(direction)) - radius)
        for row, shift in zip(moved, shifts, strict=True):
            row[shell] += shift
        return moved

    def _pushed(self, radius: np.ndarray, amount: np.ndarray) -> np.ndarray:
        scale = (self.outer - self.inner) / np.pi
        return radius + amount * scale * np.sin((radius - self.inner) / scale) ** 2

    def _unpushed(self, radius: np.ndarray, amount: np.ndarray) -> np.ndarray:
        """By bisection, to a billionth of the shell."""
        guess = np.full_like(radius, (self.inner + self.outer) / 2)
        for halving in range(2, 31):
            guess += np.sign(radius - self._pushed(guess, amount)) * (self.outer - self.inner) / 2**halving
        return guess


Warp = Linear | Slide | Push
