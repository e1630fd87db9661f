"""Each CPU kernel against its plain torch twin, and both against scipy or finite differences."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from atlas.ops import filters, interpolant, masks, matching, sampling
from atlas.ops.gram import alignment_gram
from atlas.ops.histogram import joint_histogram
from atlas.ops.labels import Ballot, Votes
from atlas.ops.patches import PatchSampler
from atlas.ops.slices import slice_sums
from tests.shapes import oblique, smooth

SHAPES = [(13, 12, 19), (12, 15, 10), (14, 11, 1), (1, 9, 17)]
MATRIX = np.linalg.inv(oblique().affine) @ oblique(spacing=(1, 1.2, 1)).region((0.3, -1, 2), (2, 2, 2)).affine
shapes = pytest.mark.parametrize("shape", SHAPES)


@pytest.fixture
def twins(monkeypatch):
    """Call a function on both paths, require equal results, and return the kernel's."""

    def call(function, tolerance=1e-4):
        results = []
        for plain in (False, True):
            monkeypatch.setattr("atlas.ops.backend.PLAIN_TORCH", plain)
            results.append(function())
        scale = max(1.0, float(np.abs(np.asarray(results[1])).max()))
        np.testing.assert_allclose(*results, rtol=0, atol=tolerance * scale)
        return results[0]

    return call


def scattered(shape):
    """Positions inside a volume, and up to two voxels beyond it."""
    unit = np.random.default_rng(1).random((7, 8, 9, 3))
    return torch.tensor(unit * (np.array(shape) + 3) - 2, dtype=torch.float32)


def gradient(function, *inputs):
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    out = function(*inputs)
    seed = torch.randn(out.shape, generator=torch.Generator().manual_seed(0))
    return torch.cat([part.flatten() for part in torch.autograd.grad((out * seed).sum(), inputs)])


@shapes
def test_linear_interpolation_is_scipys(twins, shape):
    volume, at = smooth(shape), scattered(shape)
    expected = ndimage.map_coordinates(volume.numpy(), at.movedim(-1, 0).numpy(), order=1, mode="nearest")
    np.testing.assert_allclose(twins(lambda: sampling.linear(volume, at)), expected, atol=1e-5)


@shapes
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_linear_interpolation_has_autograds_gradient(twins, shape, channels):
    volume, at = smooth((*shape, channels)), scattered(shape)
    twins(lambda: sampling.linear(volume, at))
    twins(lambda: gradient(sampling.linear, volume, at))


@pytest.mark.parametrize("copies", [1, 5])
def test_positions_that_are_not_numbers_stay_inside_the_volume(copies):
    at = torch.tensor([[np.nan, 1, 1], [np.inf, -np.inf, 1e30]] * copies)
    for interpolate in (sampling.linear, sampling.cubic):
        assert interpolate(torch.ones(4, 4, 4), at).tolist() == [1, 1] * copies


@pytest.mark.parametrize("count", [0, 7, 8, 9, 127, 129, 135])
def test_any_number_of_points_is_interpolated(twins, count):
    volume, at = smooth(SHAPES[0]), scattered(SHAPES[0]).reshape(-1, 3)
    for interpolate in (sampling.linear, sampling.cubic):
        expected = twins(lambda f=interpolate: f(volume, at))[:count]
        np.testing.assert_allclose(interpolate(volume, at[:count]), expected, atol=1e-5)


@shapes
def test_cubic_nearest_and_inside(twins, shape):
    volume, at = smooth(shape), scattered(shape)
    twins(lambda: sampling.cubic(volume, at))
    twins(lambda: sampling.nearest((volume * 9).int(), at), 0)
    twins(lambda: sampling.inside(at, shape, np.array([-1, 0, 0])), 0)
    twins(lambda: sampling.on_grid(volume, (9, 7, 11), MATRIX))


def test_cubic_interpolation_reproduces_a_quadratic():
    def quadratic(p):
        return p[..., 0] ** 2 - p[..., 1] * p[..., 2]

    at = 1 + 7 * torch.rand(200, 3, generator=torch.Generator().manual_seed(0))
    volume = quadratic(sampling.identity((10, 10, 10), at))
    np.testing.assert_allclose(sampling.cubic(volume, at), quadratic(at), atol=1e-4)


@shapes
def test_the_mismatch_force_is_the_slope_of_scipys_spline(twins, shape):
    volume, image, weight = smooth(shape, 0.5), smooth((7, 8, 9), seed=1), smooth((7, 8, 9), seed=2).abs()
    at = torch.rand(7, 8, 9, 3, generator=torch.Generator().manual_seed(0)) * (torch.tensor(shape) - 1)
    shift = smooth((*(n // 2 + 1 for n in shape), 3), seed=3) * (torch.tensor(shape) > 1)

    def force(points):
        out = torch.zeros_like(shift)
        interpolant.add_mismatch_force(interpolant.coefficients(volume), points, image, weight, out)
        return out

    def mismatch(amount):
        points = at.double() + amount * sampling.linear(shift, at / 2).double()
        values = ndimage.map_coordinates(volume.double(), points.movedim(-1, 0), mode="nearest")
        return (weight.numpy() * (values - image.numpy()) ** 2).sum() / 2

    slope = float((twins(lambda: force(at)) * shift).sum())
    assert slope == pytest.approx((mismatch(1e-5) - mismatch(-1e-5)) / 2e-5, rel=2e-3)
    twins(lambda: force(scattered(shape)))


@shapes
def test_fields(twins, shape):
    a, b = smooth((*shape, 3)), smooth((*shape, 3), seed=1)
    twins(lambda: sampling.compose(a, b))
    twins(lambda: sampling.exponential(a, 4))
    twins(lambda: gradient(lambda v: sampling.exponential(v, 2), a), 1e-3)
    twins(lambda: sampling.positions((5, 6, 7), MATRIX, a, np.linalg.inv(MATRIX)))
    for larger in ([2 * n - 1 for n in shape], [2 * n + 2 for n in shape]):
        twins(lambda s=tuple(larger): sampling.positions(s, MATRIX, a, sampling.TO_LATTICE))
    twins(lambda: sampling.affine_positions(shape, MATRIX, a.device))
    twins(lambda: sampling.transform_points(MATRIX, a))
    twins(lambda: filters.determinant(a))
    twins(lambda: filters.bracket(a, b))


@pytest.mark.parametrize("shape", [*SHAPES, (5, 6, 70)])
@pytest.mark.parametrize("channels", [(), (2,), (3,)])
def test_filters(twins, shape, channels):
    volume = smooth((*shape, *channels), 0.5)
    for function in (filters.reduce, filters.laplacian, lambda v: filters.gaussian(v, (1, 0, 1.5))):
        twins(lambda f=function: f(volume))
        twins(lambda f=function: gradient(f, volume))


@pytest.mark.parametrize("shape", [*SHAPES, (5, 6, 70)])
@pytest.mark.parametrize("radius", [0, 1, 3])
def test_dilation_is_scipys(twins, shape, radius):
    mask = smooth(shape, 0) > 2
    assert mask.any()
    expected = ndimage.maximum_filter(mask.numpy(), 2 * radius + 1)
    np.testing.assert_array_equal(twins(lambda: filters.dilate(mask, radius).float()), expected)


@pytest.mark.parametrize("shape", [*SHAPES, (5, 6, 70)])
@pytest.mark.parametrize("factor", [2, 5])
def test_enlarging_is_scipys_linear_interpolation(twins, shape, factor):
    small = filters.reduce(smooth(shape), factor)
    expected = ndimage.map_coordinates(small.numpy(), np.indices(shape) / factor, order=1, mode="nearest")
    np.testing.assert_allclose(twins(lambda: filters.enlarge(small, shape, factor)), expected, atol=1e-5)


def test_window_mean_and_derivative_are_scipys_and_numpys(twins):
    volume = smooth(SHAPES[0], 0.5)
    means = twins(lambda: filters.window_mean(volume, 2))
    inner = (slice(2, -2),) * 3
    np.testing.assert_allclose(means[inner], ndimage.uniform_filter(volume, 5)[inner], atol=1e-5)
    np.testing.assert_allclose(filters.derivative(volume, 2), np.gradient(volume.numpy(), axis=2), atol=1e-5)


@pytest.mark.parametrize("shape", [(21, 18, 27), (16, 17, 12), (10, 10, 10)])
@pytest.mark.parametrize("signed", [False, True])
def test_one_iteration_of_matching(twins, shape, signed):
    lattice = tuple(n // 2 + 1 for n in shape)
    fixed, moving, shift = smooth(shape, 1), smooth(shape, 1, seed=1), smooth((*lattice, 3))
    weight = (smooth(shape, 3, seed=2) + 0.5).clamp(0, 1)

    def force():
        region, buffers = matching.Region.of(weight), [torch.zeros(shape) for _ in range(4)]
        a, b = (
            matching.warp(fixed, -shift, region, buffers[0]),
            matching.warp(moving, shift, region, buffers[1]),
        )
        total = torch.zeros_like(shift)
        matching.add_force(
            a, b, *matching.correlation_gradients(a, b, 1e-3, region, buffers[2:], signed), region, total
        )
        return total

    assert twins(force, 1e-3).abs().max() > 0.1
    twins(lambda: matching.warp_to(fixed, 4 + 3 * shift, shape))


def test_the_pull_on_a_difference(twins):
    a, b, weight = (1 + 0.5 * smooth((21, 18, 27), 1, seed) for seed in range(3))
    weight = weight * (smooth(weight.shape, 3) > 0)

    def pull():
        out = torch.ones_like(a), torch.zeros_like(a)
        curves = (0.8, 0.5, 2), (1.2, 1, 0.5)
        matching.add_difference(a, b, curves, (0.1, 0.3, 5), matching.Region.of(weight), out)
        return torch.stack([out[0] - 1, -out[1]])

    gap = np.interp(a, [-8, 0.8, 1.3], [-10, 1, 2]) - np.interp(b, [-12, 1.2, 2.2], [-10, 1, 1.5])
    response = np.interp(gap, [-0.4, -0.1, 0.1, 0.4], [-1.5, 0, 0, 1.5])
    np.testing.assert_allclose(
        twins(pull), [response * matching.Region.of(weight).weight.numpy()] * 2, atol=1e-4
    )


def test_the_joint_histogram_keeps_its_mass_and_has_autograds_gradient(twins):
    a, b, weight = (0.5 + 0.3 * smooth((30, 30, 20), 1, seed) for seed in range(3))
    weight = weight.clamp(min=0)
    assert twins(lambda: joint_histogram(a, b, weight, 16)).sum() == pytest.approx(
        float(weight.sum()), rel=1e-5
    )
    twins(lambda: gradient(lambda x, y: joint_histogram(x, y, weight, 16), a, b))


def test_penalties_and_adam(twins):
    start = smooth((7, 6, 9, 3), 0.7)

    def descend():
        values = start.clone()
        adam = matching.Adam(values, 0.1)
        for _ in range(3):
            slope = torch.zeros_like(values)
            matching.add_penalty_gradient(values, 0.7, 0.2, 0.5, slope)
            adam.step(slope, 0.1)
        return torch.stack([values, slope])

    assert matching.penalty(twins(descend)[0], 0.7, 0.2, 0.5) < 0.7 * matching.penalty(start, 0.7, 0.2, 0.5)


@shapes
def test_alignment_gram(twins, shape):
    at = torch.cat([scattered(shape).reshape(-1, 3), torch.ones(504, 1)], 1)
    basis = smooth((504, 1, 1, 7), 0)[:, 0, 0]
    twins(lambda: alignment_gram(smooth((*shape, 4)), np.array([np.eye(4), MATRIX]), at, basis, 0.2))


@shapes
@pytest.mark.parametrize("step, highest", [(0.7, 1040), (0.1, 2**30)])  # 0.1 gives long runs of one label
def test_votes_are_interpolated_indicators(twins, shape, step, highest):
    values, weight = [2, 7, highest], smooth((7, 8, 9)).abs()
    labels = torch.tensor([0, *values], dtype=torch.int32)[(smooth(shape) + 1.5).clamp(0, 3).long()]
    places = [sampling.identity(weight.shape, weight) * step + shift for shift in (0.2, 5.6)]

    def dense():
        parts = [Votes(values, (7, 8, 9), weight.device) for _ in places]
        for votes, at in zip(parts, places, strict=True):
            votes.add(Ballot(labels, values), at, weight)
        parts[0].merge(parts[1].boxes, parts[1].flat)
        out = torch.zeros(3, 7, 8, 9)
        for value, start, patch in parts[0].patches():
            out[values.index(value)][tuple(map(slice, start, start + patch.shape))] = patch
        return out

    expected = [sum(sampling.linear((labels == v).float(), at) * weight for at in places) for v in values]
    np.testing.assert_allclose(twins(dense), torch.stack(expected), atol=1e-4)


@shapes
def test_cubic_interpolation_of_vectors_and_of_a_volume_that_is_mostly_zero(twins, shape):
    field, at = smooth((*shape, 3)), scattered(shape)
    by_component = torch.stack([sampling.cubic(part, at) for part in field.unbind(3)], -1)
    np.testing.assert_allclose(twins(lambda: sampling.cubic(field, at)), by_component, atol=1e-5)
    spots = torch.zeros(shape)
    spots[0, 0, 0], spots[-1, 5, -1], spots[shape[0] // 2, 7, shape[2] // 2] = 1, -2, 3
    everywhere = sampling.identity([2 * n + 2 for n in shape], spots) / 2 - 0.7
    assert twins(lambda: sampling.cubic(spots, everywhere)).max() > 1


@pytest.mark.parametrize("shape", [(21, 18, 27), (16, 17, 12), (10, 10, 10), (22, 31, 40)])
def test_both_images_are_warped_halfway_wherever_they_count(twins, shape):
    velocity, weight = 2 * smooth((*(n // 2 + 1 for n in shape), 3)), (smooth(shape, 1, seed=2) > 0.5).float()
    weight[4, 4, 4] = 1
    needed = filters.dilate(matching.Region.of(weight).weight > 0, 2)

    def halfway():
        sides = [[(smooth(shape, 1, seed), torch.zeros(shape))] for seed in range(2)]
        (a,), (b,) = matching.warp_halfway(sides, velocity, matching.Region.of(weight))
        return torch.stack([a, b]) * needed

    assert twins(halfway).abs().max() > 0.5


@shapes
@pytest.mark.parametrize("start", [(0, 0, 0), (3, 2, 5), (40, 0, 0)])
def test_a_patch_is_interpolated_as_a_volume_that_is_zero_around_it(twins, shape, start):
    values, at = smooth((4, 6, 3)).numpy(), sampling.identity(shape, smooth(shape)) + 2 * smooth((*shape, 3))
    whole = np.zeros((50, 30, 30))
    whole[tuple(map(slice, start, np.add(start, values.shape)))] = values

    def dense():
        first, part = PatchSampler(at).sample(values, start)
        out = np.zeros(shape)
        out[tuple(map(slice, first, first + part.shape))] = part
        return out

    expected = ndimage.map_coordinates(whole, at.movedim(-1, 0).numpy(), order=1, mode="grid-constant")
    np.testing.assert_allclose(twins(dense), expected, atol=1e-5)


@pytest.mark.parametrize("length", [1, 5, 16, 23, 70])
@pytest.mark.parametrize("channels", [(), (3,)])
@pytest.mark.parametrize("scale, shift", [(1, 0), (1, 4), (1, -30), (0.5, 0), (2, 1)])
def test_any_band_is_its_matrix_along_each_axis(twins, length, channels, scale, shift):
    """With a scale of 1 the kernel goes by diagonals, and otherwise by columns. Some rows are empty."""
    rows = np.arange(max(1, int(length / scale)))[:, None]
    matrix = np.random.default_rng(0).random((len(rows), length))
    matrix *= np.abs(rows * scale + shift - np.arange(length)) <= 2
    for axis in range(3):
        volume = smooth((*np.roll((length, 6, 7), axis), *channels), 0)
        expected = np.moveaxis(np.tensordot(matrix, volume.numpy(), (1, axis)), 0, axis)
        found = twins(lambda v=volume, a=axis: filters.along(v, filters.Band(matrix), a))
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("shape", [*SHAPES, (6, 7, 30), (5, 2, 11)])
def test_sums_over_slices_are_numpys(twins, shape):
    data, blurred = smooth(shape, 0.5), smooth(shape, 1, seed=1)
    inner = (smooth(shape, 1, seed=2) > -0.5).float()
    for axis in np.flatnonzero(np.array(shape) > 1).tolist():
        found = twins(lambda a=axis: slice_sums(data, blurred, inner, a))
        values, soft, marks = (np.moveaxis(volume.numpy(), axis, 0) for volume in (data, blurred, inner))
        both, far, middle = marks[1:] * marks[:-1], marks[2:] * marks[:-2], (soft[1:] + soft[:-1]) / 2
        x, y = (np.gradient(middle, axis=n) if middle.shape[n] > 1 else 0 * middle for n in (1, 2))
        t = np.diff(soft, axis=0)
        terms = [np.abs(np.diff(values, axis=0)) * both, both, np.abs(values[2:] - values[:-2]) * far, far]
        terms += [both * product for product in (x * x, x * y, x * t, y * y, y * t, t * t)]
        expected = [np.pad(term.sum((1, 2)), (0, len(values) - len(term))) for term in terms]
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("shape", [(7, 6, 9), (2, 3, 2), (4, 5, 8), (5, 4, 16)])
def test_the_penalties_have_autograds_gradient_for_rows_of_any_length(twins, shape):
    def slope():
        out = torch.ones((*shape, 3))
        matching.add_penalty_gradient(smooth((*shape, 3), 0.7), 0.7, 0.2, 0.5, out)
        return out

    twins(slope)


def test_a_region_spans_every_voxel_within_two_of_its_weight():
    weight = 1e-12 * (smooth((21, 18, 27), 1) > 1.5).float()
    region = matching.Region.of(weight)
    needed, voxels = filters.dilate(region.weight > 0, 2).numpy(), np.arange(27)
    spanned = (voxels >= region.spans[..., :1]) & (voxels < region.spans[..., 1:])
    assert needed.any() and spanned[needed].all()
    np.testing.assert_array_equal(spanned.any(2), needed.any(2))


@pytest.mark.parametrize("count", [1, 2, 101, 1000])
def test_quantiles_are_numpys(twins, count):
    values, shares = smooth((1000, 1, 1), 0).ravel()[:count], [0, 0.005, 0.5, 0.73, 1]
    expected = np.quantile(values.numpy(), shares)
    np.testing.assert_allclose(twins(lambda: masks.quantiles(values, shares)), expected, atol=1e-5)
    assert masks.median(values.numpy()) == pytest.approx(expected[2], abs=1e-5)
