"""A prior on the shape and size of an affine map, which strong evidence can overrule."""

from dataclasses import dataclass

import numpy as np

# A stretch by a tenth along one axis must lower the cost by 2%. A brain's outline lowers it by half, and so
# is hardly affected. Beyond `_USUAL` in the norm of the log stretch, the penalty grows only logarithmically.
_WEIGHT, _USUAL = 2.0, 0.3


@dataclass(frozen=True, eq=False)
class Prior:
    """Cauchy's penalty on the log stretch of a map, about a uniform `scale`."""

    scale: float
    plane: np.ndarray  # orthonormal world directions (3, D) along which the image extends

    def linearised(
        self, matrices: np.ndarray, generators: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each map's penalty (S,), and half its gradient (S, N, 1) and Gauss-Newton Hessian (S, N, N).

        The derivatives are along `generators` (N, 3, 4), which act before the maps (S, 4, 4).
        """
        linear = matrices[:, :3, :3] @ self.plane / self.scale
        values, vectors = np.linalg.eigh(linear.mT @ linear)
        stretches = (vectors * np.log(values.clip(1e-12))[:, None] / 2) @ vectors.mT
        within = self.plane.T @ generators[:, :, :3] @ self.plane
        rates = ((within + within.mT) / 2).reshape(len(generators), -1)
        excess = np.square(stretches).sum((1, 2)) / _USUAL**2
        weights = (_WEIGHT / (1 + excess))[:, None, None]
        slopes = rates @ stretches.reshape(len(matrices), -1, 1)
        return _WEIGHT * _USUAL**2 * np.log1p(excess), weights * slopes, weights * (rates @ rates.T)
