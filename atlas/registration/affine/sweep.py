"""An exhaustive, coarse search for a brain within an image that shows more: in every place and rotation.

A local optimiser cannot do this, since a neck or a mother's tissue may put the brain anywhere in the image.
"""

import numpy as np
import scipy  # its subpackages load on first use
from torch import Tensor

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample, sample
from atlas.ops import filters
from atlas.registration.similarity.measures import VARIANCE_FLOOR

# Measured on 38 hard heads: real adults' with synthetic necks, turned headers or thick slices, fetuses in
# synthetic maternal tissue, and phantoms. All are found. Each comment says what another value gives.
VOXEL = 0.2  # radii of gyration: 0.3 misses one
FINALISTS = 8  # 2 are enough
_ROTATIONS = 16, 300  # in a plane and in space, with about the same gaps: 100 miss one
_PLACES = 200  # 10 are enough
_DETAIL = 2.0  # voxels, of the high-pass filter: 20 misses one
_STEP = 1.15  # between scales: 1.3 is enough
# Each end of the scales: a multiple of the reference's size, and two bounds in sizes that fill the image.
# Real heads are then found with voxel sizes that are 0.6 to 10 times the true ones.
_LEAST_SCALE, _MOST_SCALE = (0.75, 0.14, 0.55), (1.15, 1.0, 1.75)
_FURTHEST = 12  # voxels from the centre. It only bounds the memory: a brain reaches about 9.
_NEAR = np.radians(30)  # twice the usual gap to the nearest rotation
_SPIRAL = 2**0.5, 1.533751168755204  # √2, and the root of x⁴ = x + 4


class Sweep:
    """Compares the `region` of `part` with `whole`, by their correlation at voxels of `size` mm in `part`.

    Their smooth parts are removed, so that a bias field does not count. `rotations` (R, 3, 3) turn `part`
    about its `centre`.
    """

    def __init__(
        self,
        part: Image,
        region: Tensor,
        whole: Image,
        centre: np.ndarray,
        size: float,
        rotations: np.ndarray,
    ) -> None:
        self.whole, self.centre, self.size, self.rotations = whole, centre, size, rotations
        weight, voxels = region.float(), size / part.grid.spacing
        fine, smooth = (filters.regional_mean(part.data, region, s * voxels) for s in (0.5, _DETAIL))
        distances = np.linalg.norm(part.grid.world(region.nonzero().cpu().numpy()) - centre, axis=1)
        radius = min(distances.max(initial=0) / size, _FURTHEST)
        self.reach = int(radius) * (np.array(whole.grid.shape) > 1)
        offsets = np.moveaxis(np.indices((2 * self.reach + 1).tolist()), 0, -1) - self.reach
        self.ball = np.linalg.norm(offsets, axis=-1) <= radius
        steps = weight.new_tensor(offsets[self.ball] @ cubic_grid(whole.grid, size).affine[:3, :3].T)
        points = steps @ weight.new_tensor(rotations @ part.grid.inverse[:3, :3].T)
        points += weight.new_tensor(affine.apply(part.grid.inverse, centre))
        weights, values = (sample(x, points).cpu().numpy() for x in (weight, fine - smooth))
        self.weights = weights / weights.sum(1, keepdims=True).clip(1e-6)
        values -= (self.weights * values).sum(1, keepdims=True)
        self.patterns = self.weights * values / _deviation((self.weights * values**2).sum(1, keepdims=True))

    def at(self, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the best map (R, 4, 4) from `part` into `whole` for each rotation, and its correlation."""
        grid = cubic_grid(self.whole.grid, scale * self.size)
        coarse = resample(self.whole.smoothed_for(scale * self.size), grid).data
        detail = np.pad((coarse - filters.gaussian(coarse, _DETAIL)).cpu().numpy(), self.reach[:, None])
        places = self._likely_places(detail)
        patches = np.lib.stride_tricks.sliding_window_view(detail, self.ball.shape)[places][:, self.ball].T
        variances = self.weights @ patches**2 - (self.weights @ patches) ** 2
        correlations = self.patterns @ patches / _deviation(variances)
        shifts = grid.world(np.column_stack(places)[correlations.argmax(1)]) - self.centre
        maps = [
            affine.from_parts(scale * r, s, self.centre) for r, s in zip(self.rotations, shifts, strict=True)
        ]
        return np.array(maps), correlations.max(1)

    def _likely_places(self, detail: np.ndarray) -> tuple[np.ndarray, ...]:
        """The indices of the voxels at which the mean pattern of all rotations fits best."""
        kernels = np.zeros((2, *self.ball.shape), np.float32)
        kernels[:, self.ball] = self.patterns.mean(0), self.weights.mean(0)
        shape = [scipy.fft.next_fast_len(n, real=True) for n in detail.shape]
        spectra = (
            scipy.fft.rfftn(np.stack([detail, detail**2]), shape) * scipy.fft.rfftn(kernels, shape).conj()
        )
        x, y, z = detail.shape - 2 * self.reach
        product, square = scipy.fft.irfftn(spectra, shape)[:, :x, :y, :z]
        return np.unravel_index(np.argsort(-product / _deviation(square), None)[:_PLACES], product.shape)


def scales(filling: float) -> list[float]:
    """The scales to try, if at the scale `filling` a brain would be as large as all that an image shows.

    They cover the reference's own size and that of a brain in a head, since a header or an age may be wrong.
    """
    ends = [np.clip(own, least * filling, most * filling) for own, least, most in (_LEAST_SCALE, _MOST_SCALE)]
    low, high = np.log(ends) / np.log(_STEP)
    return (_STEP ** np.arange(round(low), round(high) + 1)).tolist()


def spread_rotations(plane: np.ndarray) -> np.ndarray:
    """Rotations (R, 3, 3) that lie evenly among all those within the directions `plane` (3, D)."""
    if plane.shape[1] == 2:
        angles = np.linspace(0, np.pi, _ROTATIONS[0], endpoint=False)[:, None]
        quaternions = np.hstack([np.cos(angles), np.sin(angles) * np.cross(*plane.T)])
    else:  # a super-Fibonacci spiral
        n = np.arange(_ROTATIONS[1]) + 0.5
        radii, angles = np.sqrt([n, n[::-1]]) / np.sqrt(len(n)), 2 * np.pi * n / np.array(_SPIRAL)[:, None]
        quaternions = np.concatenate([radii * np.sin(angles), radii * np.cos(angles)]).T
    cross = np.cross(np.eye(3), quaternions[:, None, 1:])
    return np.eye(3) + 2 * quaternions[:, :1, None] * cross + 2 * cross @ cross


def are_near(rotations: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of `rotations` (R, 3, 3) are nearly one of `others` (S, 3, 3)."""
    return (np.einsum("rij,sij->rs", rotations, others) > 1 + 2 * np.cos(_NEAR)).any(1)


def cubic_grid(grid: Grid, size: float, margin: int = 0) -> Grid:
    """A grid of cubic voxels of `size` mm over the same field of view, and `margin` voxels more all round."""
    thick = np.array(grid.shape) > 1
    scales = np.where(thick, size / grid.spacing, 1)
    shape = np.ceil((np.array(grid.shape) - 1) / scales) + 1 + 2 * margin * thick
    return Grid(tuple(shape), grid.affine @ affine.from_parts(np.diag(scales), -margin * thick * scales))


def eroded(image: Image) -> Image:
    """The darkest value around each voxel. It widens a thin, dark skull until coarse voxels show it."""
    return Image.of(scipy.ndimage.grey_erosion(image.numpy(), 3), image.grid, image.data.device)


def _deviation(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(variance.clip(0) + VARIANCE_FLOOR)
