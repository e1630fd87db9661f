"""What must hold of every build. Workers, interruptions and sampling are tested with their own code."""

from itertools import pairwise

import numpy as np
import pytest
import torch

import atlas
from atlas.geometry import field
from atlas.geometry.field import weighted_sum
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.groupwise.template import most_likely
from atlas.ops import sampling
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import write_cohort
from atlas.pipeline.work.finished import Finished
from atlas.registration.affine.search import align_images
from atlas.registration.register import register
from atlas.registration.scan import PreparedScan
from atlas.registration.settings import Settings
from benchmarks.scoring import dice
from tests.shapes import picture, points
from tests.whole.building import build, difference, image, people, scan, volume


def restored(row):
    """The same images, stored with their axes in another order and one of them flipped."""

    def turned(array, grid):
        swap = np.array([[0, -1, 0, array.shape[0] - 1], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
        stored = array.transpose(2, 0, 1)[:, ::-1]
        return stored, Grid(stored.shape, grid.affine @ swap)

    return {name: turned(*value) if isinstance(value, tuple) else value for name, value in row.items()}


def test_row_order_and_storage_orientation_change_nothing(tmp_path):
    rows = [
        row | {"id": f"p{n}", "age": 31 + n % 2} for n, row in enumerate(people(4, voxel_size=(2.7, 3, 3.3)))
    ]
    plain, shuffled = build(tmp_path / "a", rows), build(tmp_path / "b", [restored(r) for r in rows[::-1]])
    assert plain.grid.matches(shuffled.grid)
    assert max(difference(image(shuffled, k), image(plain, k)) for k in (0, 1)) < 1e-3


def test_identical_inputs_give_that_image_back(tmp_path):
    row = scan()
    finished, (expected, grid) = build(tmp_path, [row] * 3), row["T2w"]
    assert difference(image(finished, on=grid), expected) < 0.01
    labels = Image.of(most_likely(finished.template(0).labels["dseg"], finished.grid.shape), finished.grid)
    assert (resample(labels, grid, mode="nearest").numpy() == row["dseg"][0]).all()


def test_reciprocal_scales_give_size_one(tmp_path):
    rows = [scan(Brain(32, pose=np.diag([s, s, s, 1])), 2.5) for s in (0.8, 1, 1.25)]
    labels, grid = rows[1]["dseg"]
    rows = [row | {"mask": ((row["dseg"][0] > 0).astype(np.uint8), row["dseg"][1])} for row in rows]
    assert volume(build(tmp_path, rows)) == pytest.approx((labels > 0).sum() * grid.voxel_volume, rel=0.015)


def test_more_rounds_neither_shrink_nor_move_the_template(tmp_path):
    rows, found = people(4), []
    for rounds in (4, 12):
        finished = build(tmp_path, rows, rounds=rounds, tolerance=0)
        mask = finished.template(0).mask
        found.append((volume(finished), np.average(points(finished.grid).reshape(-1, 3), 0, mask.ravel())))
    assert len(finished.rounds) == 12
    assert found[1][0] == pytest.approx(found[0][0], rel=0.005)
    assert np.linalg.norm(found[1][1] - found[0][1]) < 0.1


def test_a_build_stops_once_it_has_converged(tmp_path):
    rounds = build(tmp_path, people(3), rounds=30).rounds
    assert 4 <= len(rounds) < 10
    assert rounds[-1].change < 0.01 < rounds[0].change


def test_the_mean_velocity_at_each_knot_is_near_zero(built):
    finished = Finished.open(built)
    growth, placements = finished.growth, [finished.placement(n) for n in range(len(finished.cohort.scans))]
    for knot in finished.knots:
        whole = [field.log(p.deformation(growth, knot).on(p.velocity.grid)) for p in placements]
        weights = finished.kernel.shape_weights(knot)
        typical = np.sqrt(finished.kernel.weights(knot) @ [v.vectors.square().mean() for v in whole])
        assert weighted_sum(zip(weights, whole, strict=True)).vectors.square().mean().sqrt() < 0.1 * typical


@pytest.mark.parametrize("age", [None, 36])
def test_no_map_folds_and_each_is_undone_by_its_inverse(built, age):
    finished = Finished.open(built)
    for n in range(0, len(finished.cohort.scans), 3):
        place, mask = finished.placement(n), finished.prepared(n).mask
        at, brain = age or place.age, mask.data > 0
        back = place.from_atlas(finished.growth, at)
        there = place.to_atlas(finished.growth, at).dense(finished.grid)
        landing = back.voxels(mask.grid, finished.grid, torch.device("cpu"))
        error = (back.dense(mask.grid).vectors + sampling.linear(there.vectors, landing))[brain].norm(dim=-1)
        assert error.mean() < 0.1 * finished.grid.voxel_size
        assert field.jacobian(there).min() > 0
        assert field.jacobian(back.dense(mask.grid))[brain].min() > 0


def test_built_growth_composes(built):
    finished = Finished.open(built)
    first, second, whole = (
        finished.growth.transform(*ages).dense(finished.grid) for ages in ((30, 32.5), (32.5, 36), (30, 36))
    )
    error = field.compose(second, first).plus(whole, -1).vectors.norm(dim=-1).numpy()
    assert error[finished.template(0).mask > 0.5].mean() < 0.05 * finished.grid.voxel_size


@pytest.fixture(scope="module")
def long_series(tmp_path_factory):
    """Two people a week for 18 weeks, in poses of their own."""
    folder = tmp_path_factory.mktemp("long")
    cohort = write_cohort(folder, np.repeat(np.arange(23.0, 41), 2), voxel_size=lambda age: 0.75 + age / 32)
    return Finished.open(atlas.build(cohort.table, folder / "out", workers=1))


def posed_truth(finished, knot):
    """The true mean brain of a knot, where the atlas has put it, and the template's labels."""
    age, template = finished.knots[knot], finished.template(knot)
    ours = Image.of(
        template.channels["T2w"] / template.channels["T2w"][template.mask > 0.5].mean(), template.grid
    )
    pose = align_images(picture(Brain(age), finished.grid.voxel_size)[0], ours, rigid=True)
    return Brain(age, pose=pose), most_likely(template.labels["dseg"], template.grid.shape)


def growth_errors(finished, earlier, later):
    """The mean distance in mm from the true growth: of the atlas's, and of the true change of size alone."""
    (young, labels), (old, _) = earlier, later
    inside = points(finished.grid)[labels > 0]
    motion = young.carry(inside, old) - inside
    ours = finished.growth.transform(young.age, old.age).dense(finished.grid).vectors.numpy()[labels > 0]
    scaling = motion.mean(0) + ((old.volume() / young.volume()) ** (1 / 3) - 1) * (inside - inside.mean(0))
    return [np.linalg.norm(each - motion, axis=1).mean() for each in (ours, scaling)]


@pytest.mark.slow
def test_shape_size_and_growth_match_the_phantoms_truth(long_series):
    grid = long_series.grid
    truths = {knot: posed_truth(long_series, knot) for knot in (0, 6, 11, 17)}
    for knot, (brain, labels) in truths.items():
        assert volume(long_series, knot) == pytest.approx(brain.volume(), rel=0.04)
        assert dice(labels, brain.tissues(points(grid))) > 0.8
    whole, size_alone = growth_errors(long_series, truths[6], truths[11])
    assert whole < min(grid.voxel_size, size_alone)


@pytest.mark.slow
def test_growth_matches_the_truth_where_no_individual_departs_from_it(tmp_path):
    cohort = write_cohort(tmp_path, np.arange(29.0, 35), voxel_size=1.7, variation=0)
    finished = Finished.open(atlas.build(cohort.table, tmp_path / "out", workers=1))
    whole, size_alone = growth_errors(finished, posed_truth(finished, 0), posed_truth(finished, 5))
    # Sliding within a uniform tissue leaves no trace in an image, so some of the truth is out of reach.
    assert whole < 2 / 3 * size_alone


@pytest.mark.slow
def test_growth_carries_labels_across_18_knots_as_well_as_chaining_noise_free_images(long_series):
    knots, grid = long_series.knots, long_series.grid
    truth = [picture(Brain(age), grid.voxel_size) for age in knots]
    last = truth[-1][0].grid
    chain, size = field.Field.zeros(last), np.eye(4)
    for (later, _), (earlier, _) in pairwise(truth[::-1]):
        step = register(PreparedScan.of(later), PreparedScan.of(earlier), Settings())
        chain, size = field.compose(step.forward().dense(last), chain), step.affine @ size
    chained, by_affine = (
        dice(resample(truth[0][1], last, transform, "nearest").numpy(), truth[-1][1].numpy())
        for transform in (Transform(displacement=chain), Transform(size))
    )
    first, final = (most_likely(long_series.template(k).labels["dseg"], grid.shape) for k in (0, -1))
    carried = resample(
        Image.of(first, grid), grid, long_series.growth.transform(knots[-1], knots[0]), "nearest"
    )
    print(f"growth {dice(carried.numpy(), final):.3f}, chained {chained:.3f}, affine {by_affine:.3f}")
    assert len(knots) == 18
    assert chained > by_affine + 0.1
    assert dice(carried.numpy(), final) > chained - 0.03
