"""Where voxels lie in the world. Needs numpy alone."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import permutations, product
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

_UNIT_CORNERS = np.array(list(product((0, 1), (0, 1), (0, 1), (1,)))).T


@dataclass(frozen=True, eq=False)
class Grid:
    """`shape` voxels, and the 4×4 `affine` from voxel indices to RAS mm. A 2D grid is one voxel thick."""

    shape: tuple[int, int, int]
    affine: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(n) for n in self.shape))
        object.__setattr__(self, "affine", np.array(self.affine, dtype=np.float64))

    @classmethod
    def around(cls, low: ArrayLike, high: ArrayLike, spacing: ArrayLike, through: ArrayLike = 0.0) -> Self:
        """The smallest RAS-aligned grid that spans a box and has a voxel centre in line with `through`."""
        sizes, anchor = np.broadcast_to(spacing, 3), np.broadcast_to(through, 3)
        first = np.floor((np.asarray(low) - anchor) / sizes + 1e-3)
        last = np.ceil((np.asarray(high) - anchor) / sizes - 1e-3)
        affine = np.diag([*sizes, 1.0])
        affine[:3, 3] = anchor + first * sizes
        return cls(tuple(last - first + 1), affine)

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> Self:
        return cls(record["shape"], record["affine"])

    def to_json(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "affine": self.affine.tolist()}

    @cached_property
    def inverse(self) -> np.ndarray:
        """The 4×4 map from the world to voxel indices."""
        return _inverse(self.affine.tobytes())

    @cached_property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes that are more than one voxel long."""
        return tuple(axis for axis, n in enumerate(self.shape) if n > 1)

    @cached_property
    def voxel_size(self) -> float:
        """The geometric mean of the spacing along `axes`, in mm."""
        return float(np.exp(np.log(self.spacing[list(self.axes) or [0]]).mean()))

    @cached_property
    def cube(self) -> float | None:
        """The side of a voxel in mm, if voxels are cubes whose axes point right, forward and up."""
        side = float(self.affine[0, 0])
        return (
            side if side > 0 and np.abs(self.affine[:3, :3] - side * np.eye(3)).max() < 1e-9 * side else None
        )

    @property
    def voxel_volume(self) -> float:
        """In mm³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def world(self, indices: ArrayLike) -> np.ndarray:
        """World positions (..., 3) of voxel indices (..., 3)."""
        return np.asarray(indices) @ self.affine[:3, :3].T + self.affine[:3, 3]

    def corners(self) -> np.ndarray:
        """World positions (8, 3) of the corner voxels."""
        return self.world(list(product(*((0, n - 1) for n in self.shape))))

    def coarser(self, factor: int = 2) -> "Grid":
        """Every `factor`-th voxel from the first, reaching at least as far as the last."""
        x, y, z = (-((1 - n) // factor) + 1 for n in self.shape)
        return Grid((x, y, z), self.affine * [*(factor if n > 1 else 1 for n in self.shape), 1])

    def finer(self, factor: int = 2) -> "Grid":
        """The same extent, with the spacing divided by `factor`."""
        shape = (np.array(self.shape) - 1) * factor + 1
        scales = [1 / factor if n > 1 else 1 for n in self.shape]
        return Grid(tuple(shape), self.affine @ np.diag([*scales, 1]))

    def region(self, start: ArrayLike, shape: ArrayLike) -> "Grid":
        """The box of `shape` voxels from index `start`, which may reach outside this grid."""
        affine = self.affine.copy()
        affine[:3, 3] = self.world(start)
        return Grid(tuple(np.asarray(shape)), affine)

    def planes(self, first: int, stop: int) -> "Grid":
        """The region between two indices along the first axis."""
        return self.region((first, 0, 0), (stop - first, *self.shape[1:]))

    def moved(self, affine: np.ndarray) -> "Grid":
        """The same voxels, carried through a 4×4 world map."""
        return Grid(self.shape, affine @ self.affine)

    def upright(self) -> "Grid":
        """The same voxels, with the axes reordered and flipped to point as nearly right, forward and up."""
        directions = self.affine[:3, :3] / self.spacing
        order = list(max(permutations(range(3)), key=lambda axes: np.abs(directions[(0, 1, 2), axes]).sum()))
        shape, is_flipped = np.array(self.shape)[order], directions[(0, 1, 2), order] < 0
        affine = self.affine[:, [*order, 3]]
        affine[:, 3] += affine[:, :3] @ (is_flipped * (shape - 1))
        return Grid(tuple(shape), affine * [*(1 - 2 * is_flipped), 1])

    def shares_voxels(self, other: "Grid") -> bool:
        """Whether both are boxes of the same voxels, in any order of axes, to a fiftieth of a voxel."""
        matrix = (other.inverse @ self.affine)[:3]
        gaps = (matrix - matrix.round()) * [*np.subtract(self.shape, 1), 1] @ _UNIT_CORNERS
        return bool(np.abs(gaps).max() < 0.02 and (np.abs(matrix[:, :3].round()).sum(0) == 1).all())

    def matches(self, other: "Grid") -> bool:
        """Whether the voxels coincide, to a thousandth of their size."""
        if self.shape != other.shape or (self.affine == other.affine).all():
            return self.shape == other.shape
        gaps = (self.affine - other.affine)[:3] * [*np.subtract(self.shape, 1), 1] @ _UNIT_CORNERS
        return bool(np.abs(gaps).max() <= 1e-3 * self.spacing.min())


@lru_cache(256)
def _inverse(affine: bytes) -> np.ndarray:
    """Equal grids are made again and again, and share this."""
    return np.linalg.inv(np.frombuffer(affine).reshape(4, 4))
