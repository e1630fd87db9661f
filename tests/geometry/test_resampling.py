"""The shortcuts of `resample` give what interpolating point by point does."""

import numpy as np
import pytest
from scipy import ndimage

from atlas.geometry import affine, image
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from tests.shapes import oblique, smooth, velocity

SOURCE = Image(smooth((14, 17, 12)), oblique((14, 17, 12)))


@pytest.mark.parametrize(
    "scales, shift",
    [((1, 1, 1), (-3, 2, 0)), ((0.7, 1.9, 1.2), (-1.3, 0.2, 2.6)), ((-1, 1, 0.4), (15, 0, 0))],
)
def test_a_grid_along_the_same_axes(scales, shift):
    grid = Grid((19, 11, 21), SOURCE.grid.affine @ affine.from_parts(np.diag(scales), shift))
    voxels = np.moveaxis(np.indices(grid.shape), 0, -1) * scales + shift
    inside = ((voxels >= -0.5) & (voxels < np.subtract(SOURCE.grid.shape, 0.5))).all(-1)
    expected = ndimage.map_coordinates(SOURCE.numpy(), np.moveaxis(voxels, -1, 0), order=1, mode="nearest")
    assert 0.2 < inside.mean() < 0.9
    np.testing.assert_allclose(resample(SOURCE, grid).data, expected * inside, atol=1e-5)


@pytest.mark.parametrize("mode", ["linear", "cubic"])
def test_a_large_grid_is_taken_in_slabs(monkeypatch, mode):
    transform = Transform(displacement=velocity(SOURCE.grid))
    grid = SOURCE.grid.region((1, 1, 1), (11, 13, 9))
    whole = resample(SOURCE, grid, transform, mode).data
    monkeypatch.setattr(image, "_LARGE", 300)
    assert whole.std() > 0.3
    np.testing.assert_allclose(resample(SOURCE, grid, transform, mode).data, whole, atol=1e-3)
