"""Interpolation of many small patches of a volume, such as its labels' probabilities, at the same points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor
from torch.nn import functional

from atlas.ops import sampling
from atlas.ops.backend import array, constant, use_kernels
from atlas.ops.cpu import patches as cpu


@dataclass(frozen=True, eq=False)
class PatchSampler:
    """`points` (X, Y, Z, 3) are voxel positions in the whole volume, which is 0 outside a patch."""

    points: Tensor

    def sample(self, values: np.ndarray, start: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate the patch of `values` from voxel `start` linearly.

        Returns the first index and the values of a box of the points. The result is 0 outside that box,
        which is empty if no point lies near the patch.
        """
        corner = np.array(start, np.float32) - 1
        if use_kernels(self.points):
            first, found = cpu.sample(np.ascontiguousarray(values), corner, *self._blocks)
            return first, found[tuple(map(slice, self.points.shape[:3] - first))]
        padded = functional.pad(self.points.new_tensor(values), (1,) * 6)
        within = self.points - constant(corner, self.points)
        near = ((within > 0) & (within < constant(padded.shape, within) - 1)).all(-1).nonzero().cpu().numpy()
        if not len(near):
            return np.zeros(3, int), np.zeros((0, 0, 0), np.float32)
        box = tuple(map(slice, near.min(0), near.max(0) + 1))
        return near.min(0), sampling.linear(padded, within[box]).cpu().numpy()

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray]:
        return cpu.blocked(array(self.points))
