"""Affines, velocities and resampling, against closed forms, an ODE solver and SimpleITK."""

import numpy as np
import pytest
import SimpleITK as sitk
import torch
from scipy import ndimage
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.spline import Spline
from atlas.geometry.transform import Transform
from atlas.io.images.volumes import write_image
from atlas.io.transforms.itk import write_field
from benchmarks import scoring
from tests.shapes import oblique, points, smooth, turn, velocity

GRID = oblique((27, 25, 29))
INNER = (slice(6, -6),) * 3


def gap(a, b):
    return float((a.vectors - b.on(a.grid).vectors)[INNER].norm(dim=-1).mean())


def test_a_reflection_has_no_logarithm():
    with pytest.raises(ValueError, match="reflection"):
        affine.log(np.diag([-1.0, 1, 1, 1]))


def test_pose_and_stretch_are_told_apart():
    generator = np.array([[0.2, 0.05, 0], [0.05, -0.1, 0.02], [0, 0.02, 0.3]])
    linear = turn(100, 50, -80) @ affine.exp_stretch(generator)
    np.testing.assert_allclose(affine.log_stretch(linear), generator, atol=1e-9)
    np.testing.assert_allclose(affine.nearest_rotation(linear), turn(100, 50, -80), atol=1e-9)


def test_coarser_grids_reach_the_last_voxel_and_keep_thin_axes():
    coarse = oblique((10, 11, 1)).coarser()
    assert coarse.shape == (6, 6, 1)
    assert coarse.finer().matches(oblique((11, 11, 1)))


def test_cubic_refinement_and_composition_are_exact_for_a_quadratic_map():
    def shifts(at):
        x, y, z = np.moveaxis(at - GRID.corners().mean(0), -1, 0)
        return np.stack([x * y, y * y - z, x * z], -1) / 40

    outer, fine = Field(torch.tensor(shifts(points(GRID))).float(), GRID), GRID.finer()
    np.testing.assert_allclose(outer.finer().vectors[INNER], shifts(points(fine))[INNER], atol=1e-4)
    inner = Field(0.7 * smooth((*GRID.shape, 3)), GRID)
    expected = inner.vectors.numpy() + shifts(points(GRID) + inner.vectors.numpy())
    np.testing.assert_allclose(field.compose_cubic(outer, inner).vectors[INNER], expected[INNER], atol=1e-4)


def test_a_linear_velocity_flows_to_the_matrix_exponential():
    generator, centre = (
        np.array([[0.1, -0.2, 0], [0.15, 0.05, 0.1], [0, -0.05, -0.08]]),
        GRID.corners().mean(0),
    )
    flow = field.exp(Field(torch.tensor((points(GRID) - centre) @ generator.T).float(), GRID))
    expected = (points(GRID) - centre) @ (affine.exp(generator) - np.eye(3)).T
    np.testing.assert_allclose(flow.vectors[INNER], expected[INNER], atol=0.01)
    np.testing.assert_allclose(field.jacobian(flow)[INNER], np.exp(np.trace(generator)), rtol=2e-3)


@pytest.mark.parametrize("exp", [field.exp, field.exp_finely])
def test_scaling_and_squaring_solves_the_ode(exp):
    v = velocity(GRID, 1.5)
    voxels, index = v.in_voxels().numpy(), np.array([13.0, 11, 15])

    def rate(_, at):
        return [ndimage.map_coordinates(voxels[..., c], at[:, None], order=1)[0] for c in range(3)]

    expected = GRID.world(solve_ivp(rate, (0, 1), index, rtol=1e-8).y[:, -1]) - GRID.world(index)
    np.testing.assert_allclose(exp(v).on(GRID).vectors[13, 11, 15], expected, atol=0.03)


def test_bch_is_far_closer_to_composition_than_a_sum_is():
    a, b = velocity(GRID, 0.6), velocity(GRID, 0.6, seed=1)
    composed = field.compose(field.exp(a), field.exp(b))
    assert gap(composed, field.exp(field.bch(a, b))) < 0.2 * gap(composed, field.exp(a.plus(b)))


def test_log_and_invert_undo_exp():
    v = velocity(GRID)
    assert gap(v, field.log(field.exp(v))) < 0.02
    assert gap(field.exp(v, -1), field.invert(field.exp(v))) < 0.03


def test_the_spline_is_scipys_and_its_fit_and_adjoint_hold():
    spline, coefficients = Spline((11, 9, 1), 2.5), smooth((7, 7, 1, 3), 0)
    values = spline.evaluate(coefficients)
    expected = BSpline(np.arange(-3, 8), coefficients.numpy(), 3)(np.arange(11) / 2.5)
    expected = BSpline(np.arange(-3, 8), expected, 3, axis=1)(np.arange(9) / 2.5)
    np.testing.assert_allclose(values, expected, atol=1e-5)
    np.testing.assert_allclose(spline.evaluate(spline.fit(values)), values, atol=0.02)
    seed = smooth(values.shape, 0, seed=1)
    assert float((values * seed).sum()) == pytest.approx(
        float((coefficients * spline.adjoint(seed)).sum()), rel=1e-4
    )


def test_resampling_through_a_whole_transform_is_simpleitks(tmp_path):
    centre = GRID.corners().mean(0)
    target = Grid.around(centre - 6, centre + 6, (0.9, 1.3, 1.1))
    before, after = (affine.from_parts(s * turn(10, a, 0), 1, centre) for s, a in ((0.9, 5), (1.1, -20)))
    image, transform = (
        Image(smooth(GRID.shape), GRID),
        Transform(after, velocity(GRID.coarser(), 0.7), before),
    )
    write_image(tmp_path / "image.nii", image.numpy(), GRID)
    write_field(tmp_path / "field.nii", transform.dense(target).vectors.numpy(), target)
    expected = scoring.resample_image(tmp_path / "image.nii", tmp_path / "field.nii")
    assert sitk.ReadImage(tmp_path / "field.nii").GetSize() == target.shape
    np.testing.assert_allclose(resample(image, target, transform).data, expected, atol=1e-3)


@pytest.mark.parametrize("operation", [field.compose, field.bch, lambda a, _: field.exp_finely(a, -0.7)])
def test_cubic_upright_voxels_give_the_same_fields_as_turned_ones(operation):
    """Only the turned grid's vectors are converted to voxels."""
    upright, rotation = Grid(GRID.shape, affine.from_parts(1.7 * np.eye(3), (4, -7, 1))), turn(20, -35, 10)
    turned, back = upright.moved(affine.from_parts(rotation)), torch.tensor(rotation, dtype=torch.float32)
    assert upright.cube == 1.7 and turned.cube is None
    a, b = velocity(upright, 2.0), velocity(upright, 2.0, seed=1)
    found, expected = operation(a, b), operation(*(Field(v.vectors @ back.T, turned) for v in (a, b)))
    torch.testing.assert_close(found.vectors, expected.vectors @ back, atol=1e-3, rtol=0)
    torch.testing.assert_close(field.jacobian(found), field.jacobian(expected), atol=1e-3, rtol=0)
