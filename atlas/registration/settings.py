"""The settings of one deformable registration."""

from dataclasses import dataclass

from atlas.geometry.grid import Grid

SHORTEST_SIDE = 10  # voxels; a coarser level is skipped


@dataclass(frozen=True)
class Settings:
    """Sizes are in voxels of each pyramid level, and penalties are relative to the method's defaults."""

    method: str = "svffd"
    similarity: str = "lncc"
    iterations: tuple[int, ...] = (30, 40, 14)  # coarse to fine; each level halves the voxel size
    spacing: float = 2.0  # between control points
    bending: float = 1.0
    diffusion: float = 1.0
    jacobian: float = 1.0
    difference: bool = True  # whether a cold start also uses the intensity-difference term
    brief: bool = False  # whether `svffd` takes the long steps that suit a few iterations of an atlas's round


def is_large_enough(grid: Grid) -> bool:
    """Whether a coarse level is worth registering."""
    return min(grid.shape[axis] for axis in grid.axes) >= SHORTEST_SIDE
