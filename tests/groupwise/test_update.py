from itertools import pairwise

import numpy as np
import pytest
import torch

from atlas.geometry import affine, field
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.groupwise.final import (
    Contents,
    Term,
    Units,
    around_anatomy,
    finish,
    shape_of,
    sharpened,
    sum_terms,
)
from atlas.groupwise.frame import Frame, choose_seed
from atlas.groupwise.growth import Growth
from atlas.groupwise.placement import Placement
from atlas.groupwise.round import centre_member, knot_map_of, sum_members, unbias_growth, update_template
from atlas.groupwise.schedule import Schedule
from atlas.groupwise.template import Patch, Template
from atlas.groupwise.update import WeightedMean
from atlas.groupwise.warp import Warp
from atlas.recipe.model import RegistrationSettings
from atlas.registration.scan import Channel, PreparedScan
from tests.shapes import oblique, points, smooth, turn, velocity


def test_the_streamed_mean_and_deviation_are_numpys():
    values, weights, parts = (
        smooth((4, 5, 6, 7)),
        smooth((4, 5, 6, 7), seed=1).abs(),
        [WeightedMean(), WeightedMean()],
    )
    for n in range(7):
        parts[n % 2].add(values[..., n], weights[..., n])
    parts[0].merge(parts[1].sums)
    mean = np.average(values, -1, weights)
    np.testing.assert_allclose(parts[0].mean(), mean, atol=1e-5)
    variance = np.average((values.numpy() - mean[..., None]) ** 2, -1, weights)
    np.testing.assert_allclose(parts[0].deviation() ** 2, variance, atol=1e-4)


def test_a_scan_counts_by_its_kernel_weight_times_its_jacobian():
    grid, wide = Grid.around(-8, 8, 1.0), Grid.around(-30, 30, 2.0)
    growth = Growth((0.0,), np.zeros((1, 3, 3)), np.zeros(3), ())
    members, contents = [], Contents(grid, ("T2w",), {}, sharpen=False)
    for value, scale, weight in ((1.0, 1.0, 0.7), (0.4, 1.2, 0.3)):
        channel = Channel(Image(torch.full(wide.shape, value), wide), wide, 0, 1, False)
        swelling = Field(torch.tensor(points(wide) * np.log(scale)).float(), wide)
        scan = PreparedScan({"T2w": channel}, channel.image, {})
        members.append((weight, scan, Placement(0, np.eye(4), swelling)))
    terms = [
        Term(w, scan, shape_of(place, growth), {"T2w": Units(1, 0, False)}) for w, scan, place in members
    ]
    final = finish([sum_terms(0, [term], growth, contents) for term in terms], contents)
    reached = [(weight, scan, knot_map_of(place, growth, grid)) for weight, scan, place in members]
    working = update_template([sum_members(0, reached, growth, grid)], grid)
    expected = (0.7 + 0.3 * 1.2**3 * 0.4) / (0.7 + 0.3 * 1.2**3)
    np.testing.assert_allclose(final.channels["T2w"], expected, rtol=1e-3)
    np.testing.assert_allclose(working.image.data, expected, rtol=1e-3)


@pytest.mark.parametrize("knot", [20, 21, 22, 23])
def test_every_knot_reaches_a_scan_as_its_exported_map_does(knot):
    lattice = oblique((24, 22, 26))
    steps = [velocity(lattice, seed=k).scaled(0.5) for k in range(3)]
    growth = Growth((20, 21, 22, 23), np.zeros((4, 3, 3)), np.zeros(3), steps)
    place = Placement(21.4, np.eye(4), velocity(lattice, seed=9))
    exported, inner = place.deformation(growth, knot), (slice(12, -12),) * 3
    own, flow = shape_of(place, growth).knot_map, growth.flow(knot, 21)
    reached = own.deformation if flow is None else field.compose_cubic(own.deformation, flow)
    found = Warp(own.affine, reached, exported.grid).points(Grid((1, 1, 1), np.eye(4))) - torch.tensor(
        points(exported.grid)
    )
    error, size = (v[inner].norm(dim=-1).mean() for v in (found - exported.vectors, exported.vectors))
    assert error < 0.05 * lattice.voxel_size < 0.1 * size


@pytest.mark.parametrize(
    ("side", "resolution", "expected"),
    [(99, None, [1, 1, 0, 0]), (17, None, [0] * 4), (99, [4, 2, 1], [2, 1, 0, 0]), (99, [1, 4], [0] * 4)],
)
def test_templates_are_coarse_only_until_a_round_needs_them_finer(side, resolution, expected):
    schedule = Schedule(1.0, "svffd", "lncc", resolution, None, None, 1.0, 1.0, 1.0)
    assert [schedule.halvings(index, Grid((side, 99, 99), np.eye(4))) for index in range(4)] == expected


def test_sharpening_steepens_an_edge_and_adds_no_new_extremes():
    edge = torch.sigmoid(torch.arange(-8.0, 8)).expand(5, 5, 16).contiguous()
    sharp = sharpened(edge)
    assert sharp.diff().max() > 1.05 * edge.diff().max()
    assert (sharp.min(), sharp.max()) == (edge.min(), edge.max())


def test_unbiasing_keeps_the_correspondence_between_scans_of_neighbouring_ages():
    grid = oblique((25, 25, 25), (2, 2, 2))
    young, old, step, before, after = (velocity(grid, 0.8, seed) for seed in range(5))

    def young_to_old(young, step, old):
        path = field.compose(field.exp(old), field.compose(field.exp(step), field.exp(young, -1)))
        return path.vectors[5:-5, 5:-5, 5:-5]

    moved = (
        centre_member(young, [(1, before)]),
        unbias_growth(step, before, after),
        centre_member(old, [(1, after)]),
    )
    assert (young_to_old(*moved) - young_to_old(young, step, old)).norm(dim=-1).mean() < 0.05


def test_the_frame_takes_the_majoritys_pose_and_the_mean_size():
    poses = [turn(0, 0, 10), turn(0, 0, -10), turn(180, 0, 0)]
    arbitrary = affine.from_parts(1.3 * turn(30, 60, 0), (9, 8, 7))
    affines = np.array(
        [affine.from_parts(s * r) @ arbitrary for s, r in zip((0.8, 1.25, 1), poses, strict=True)]
    )
    frame = Frame(affines, affine.apply(np.linalg.inv(arbitrary), np.zeros(3)))
    centred = frame.without_size(np.ones(3)).in_typical_pose()
    np.testing.assert_allclose(centred.affines, affines @ np.linalg.inv(arbitrary), atol=1e-9)


def test_the_seed_is_of_middling_age_and_never_the_odd_one():
    signatures = 1 + 0.01 * np.random.default_rng(0).normal(size=(9, 6))
    signatures[4] = 2
    assert choose_seed(np.arange(9.0), signatures) in (2, 3, 5, 6)


@pytest.mark.parametrize("ages", [(20, 21.3, 23), (22.7, 20.2, 21.5), (19.5, 22, 23.4)])
def test_growth_from_a_to_b_to_c_is_growth_from_a_to_c(ages):
    grid, (a, b, c) = oblique((25, 25, 25), (2, 2, 2)), ages
    stretches = np.array([np.diag([0.1, 0.15, 0.05]) * k for k in range(4)])
    growth = Growth(
        (20, 21, 22, 23), stretches, grid.corners().mean(0), [velocity(grid, 1, k) for k in range(3)]
    )
    two = field.compose(growth.flow(b, c), growth.flow(a, b))
    assert (two.vectors - growth.flow(a, c).vectors)[5:-5, 5:-5, 5:-5].norm(dim=-1).mean() < 0.1
    with_cache = growth.with_cache()
    for start, end in ((20, 22.5), (20, 23), (a, c)):
        assert torch.equal(with_cache.flow(start, end).vectors, growth.flow(start, end).vectors)


def test_a_young_template_is_made_on_a_part_of_the_grid_and_padded_back():
    grid, working = Grid.around(-40, 41, 1.0), Grid.around((-30, -36, -20), (24, 30, 38), 1.0)
    part = around_anatomy(grid, working, np.diag([0.5, 0.5, 0.5, 1]))
    low, high = part.corners()[[0, -1]]
    assert (low <= (-15, -18, -10)).all() and (high >= (12, 15, 19)).all()
    assert np.prod(part.shape) < np.prod(grid.shape) / 6
    assert low[0] + 40 == 41 - high[0] and not (low % 2).any()
    values = np.zeros(part.shape, np.float32)
    values[3, 4, 5] = 1
    labels = {"dseg": {1: Patch((3, 4, 5), np.ones((1, 1, 1), np.float32))}}
    whole = Template(part, {"T2w": values}, {}, values, values, values, labels).padded(grid)
    for volume in whole.channels["T2w"], whole.mask, whole.labels["dseg"][1].dense(grid.shape):
        np.testing.assert_allclose(grid.world(np.argwhere(volume)), [part.world((3, 4, 5))])


def test_a_template_is_the_same_in_any_number_of_slabs(monkeypatch):
    grid, own = Grid.around(-14, 14, 1.0), oblique((30, 28, 26))
    growth = Growth((0.0,), np.zeros((1, 3, 3)), np.zeros(3), ())
    shift = affine.from_parts(np.eye(3), own.world((15, 14, 13)))
    terms, contents = [], Contents(grid, ("T2w",), {"dseg": [1, 2, 3]}, sharpen=False)
    for seed in range(2):
        values = smooth(own.shape, seed=seed)
        labels = {"dseg": Image((values + 1).clamp(0, 3).int(), own)}
        channel = Channel(Image(values, own), own, 0, 1, False)
        scan = PreparedScan({"T2w": channel}, Image((values > 0).float(), own), labels)
        shape = shape_of(Placement(0, shift, velocity(grid.coarser(), seed=seed)), growth)
        terms.append(Term(0.5, scan, shape, {"T2w": Units(1, 0, False)}))

    def volumes(ends):
        monkeypatch.setattr("atlas.groupwise.final.slabs", lambda *_: list(pairwise(ends)))
        made = finish([sum_terms(0, terms, growth, contents)], contents)
        labels = [patch.dense(grid.shape) for patch in made.labels["dseg"].values()]
        return np.array([made.channels["T2w"], made.mask, made.log_jacobian_deviation, *labels])

    whole = volumes([0, 29])
    assert len(whole) == 6 and (whole.std((1, 2, 3)) > 0.005).all()
    np.testing.assert_allclose(volumes([0, 3, 4, 16, 29]), whole, atol=1e-3)


@pytest.mark.parametrize(
    ("given", "size", "side", "expected"),
    [
        ({}, 0.5, 180, [1, 1, 1, 0]),
        ({}, 0.15, 100, [1, 1, 0, 0]),
        ({}, 1, 180, [1, 1, 0, 0]),
        ({"resolution": 0.5}, 0.5, 180, [0] * 4),
    ],
)
def test_only_a_large_image_of_small_voxels_has_a_coarser_third_round(given, size, side, expected):
    schedule = RegistrationSettings(**given).suited(size, (side,) * 3).schedule(size)
    assert [schedule.halvings(index, Grid((side,) * 3, np.eye(4))) for index in range(4)] == expected
    assert schedule.from_scratch(3) == RegistrationSettings().schedule(size).from_scratch(3)
