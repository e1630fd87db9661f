"""Affine maps as 4×4 arrays, and their Log-Euclidean calculus. Needs numpy and scipy alone."""

import numpy as np
from numpy.typing import ArrayLike


def from_parts(linear: ArrayLike, shift: ArrayLike = 0.0, centre: ArrayLike = 0.0) -> np.ndarray:
    """x → linear·(x − centre) + centre + shift."""
    matrix, pivot = np.eye(4), np.broadcast_to(centre, 3)
    matrix[:3, :3] = linear
    matrix[:3, 3] = pivot + shift - matrix[:3, :3] @ pivot
    return matrix


def apply(matrix: np.ndarray, points: ArrayLike) -> np.ndarray:
    """Apply the affine to points (..., 3)."""
    return np.asarray(points) @ matrix[:3, :3].T + matrix[:3, 3]


def exp(generator: np.ndarray) -> np.ndarray:
    from scipy.linalg import expm

    return expm(generator)


def log(matrix: np.ndarray) -> np.ndarray:
    """The principal logarithm. There is none for a reflection or a half turn."""
    from scipy.linalg import logm

    generator = logm(matrix)
    if np.abs(np.imag(generator)).max() > 1e-6:
        raise ValueError("a reflection or a half turn has no principal logarithm")
    return np.real(generator)


def nearest_rotation(linear: np.ndarray) -> np.ndarray:
    """The rotation R of the 3×3 polar decomposition linear = R·S."""
    left, _, right = np.linalg.svd(linear)
    return left @ np.diag([1, 1, np.sign(np.linalg.det(left @ right))]) @ right


def log_stretch(linear: np.ndarray) -> np.ndarray:
    """log S of the 3×3 polar decomposition linear = R·S: size and shear without pose."""
    values, vectors = np.linalg.eigh(linear.T @ linear)
    return vectors * (np.log(values) / 2) @ vectors.T


def exp_stretch(generator: np.ndarray) -> np.ndarray:
    """The exponential of a symmetric 3×3 matrix."""
    values, vectors = np.linalg.eigh(generator)
    return vectors * np.exp(values) @ vectors.T
