import numpy as np
import pytest
import SimpleITK as sitk
from scipy.stats import qmc

from atlas.io.cohort.table import read_cohort
from atlas.phantom import anatomy
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import random_pose, write_cohort
from atlas.phantom.imaging import grid_around, render


def points_in(brain, count=4000):
    points = np.random.default_rng(0).uniform(*brain.extent(), (count, 3))
    return points[brain.tissues(points) > 0]


def individual(age, seed=1):
    return Brain(age, 1.0, seed, random_pose(np.random.default_rng(seed)))


def jacobians(move, points, step=1e-3):
    return np.linalg.det(
        np.stack([(move(points + d) - move(points - d)) / (2 * step) for d in step * np.eye(3)], -1)
    )


@pytest.mark.parametrize("age", [10, 21, 33, 44, 60])
def test_the_map_to_the_anatomy_is_a_diffeomorphism(age):
    brain = individual(age)
    points = points_in(brain)
    assert np.abs(brain.from_canonical(brain.to_canonical(points)) - points).max() < 1e-4
    assert jacobians(brain.to_canonical, points).min() > 0


def test_corresponding_points_have_the_same_tissue():
    young, old = individual(23, 1), individual(41, 2)
    points = points_in(young)
    assert np.array_equal(young.tissues(points), old.tissues(young.carry(points, old)))


def test_volume_grows_and_equals_the_integral_of_the_jacobian():
    assert np.all(np.diff([Brain(age).volume() for age in (21, 32, 44)]) > 0)
    cube = 2.4 * qmc.Sobol(3, seed=0).random_base2(17) - 1.2
    inside = cube[anatomy.tissues(cube.T) > 0]
    integral = jacobians(Brain(38).from_canonical, inside).sum() * 2.4**3 / len(cube)
    assert Brain(38).volume() == pytest.approx(integral, rel=0.003)


def test_individuals_scatter_about_the_mean_shape():
    mean = Brain(34)
    points = points_in(mean, 300)
    shifts = np.array([mean.carry(points, Brain(34, 1.0, seed)) - points for seed in range(200)])
    typical = np.linalg.norm(shifts, axis=-1).mean()
    assert typical > 1.5
    assert np.linalg.norm(shifts.mean(0), axis=-1).mean() < 0.1 * typical


def test_own_sulci_move_the_cortex_and_keep_the_map_invertible():
    plain, folded = Brain(44, seed=1), [Brain(44, seed=seed, sulci=1) for seed in (1, 2)]
    points = points_in(plain)
    assert jacobians(folded[0].to_canonical, points).min() > 0
    assert np.abs(folded[0].carry(points, folded[0]) - points).max() < 1e-4
    cortex = [brain.tissues(points) == anatomy.CORTEX for brain in folded]
    assert 0.2 < cortex[1][cortex[0]].mean() < 0.7


def test_no_affine_map_explains_growth():
    young, old = Brain(22), Brain(39)
    points = points_in(old, 40_000)
    design = np.c_[points, np.ones(len(points))]
    fitted = design @ np.linalg.lstsq(design, old.carry(points, young))[0]
    a, b = old.tissues(points), young.tissues(fitted)
    dice = [2 * np.sum((a == t) & (b == t)) / (np.sum(a == t) + np.sum(b == t)) for t in anatomy.TISSUES]
    assert np.mean(dice) < 0.65


def test_partial_volume_mixes_only_at_borders_and_contrasts_differ():
    brain = Brain(36)
    grid = grid_around(brain, 3.0)
    hard, soft = (render(brain, grid, channels=("T2w", "T1w"), partial_volume=p) for p in (False, True))
    assert np.array_equal(hard.images["T2w"] > 0, hard.mask)
    assert (soft.images["T2w"][~soft.mask] > 0).any()
    assert soft.images["T2w"].sum() == pytest.approx(hard.images["T2w"].sum(), rel=0.02)
    assert np.corrcoef(hard.images["T2w"][hard.mask], hard.images["T1w"][hard.mask])[0, 1] < -0.9


def test_parcels_are_all_present_and_named():
    brain = Brain(40)
    labels = render(brain, grid_around(brain, 2.0), labels=87, partial_volume=False).labels
    assert np.unique(labels).tolist() == [0, *anatomy.label_names(87)] == list(range(88))


def test_written_files_hold_the_truth_in_world_coordinates(tmp_path):
    made = write_cohort(tmp_path, [25, 38], voxel_size=(2.5, 3.0, 3.5), oblique=True, pose=2)
    cohort, findings = read_cohort(made.table)
    assert not findings and [scan.age for scan in cohort.scans] == [25, 38]
    for id, brain in made.brains.items():
        image = sitk.ReadImage(made.path(id, "dseg"))
        labels = sitk.GetArrayFromImage(image).T
        assert np.count_nonzero(labels) == np.count_nonzero(labels[1:-1, 1:-1, 1:-1])
        indices = np.argwhere(labels)[::7]
        points = np.array([image.TransformIndexToPhysicalPoint(i) for i in indices.tolist()]) * [-1, -1, 1]
        assert np.mean(brain.tissues(points) == labels[tuple(indices.T)]) > 0.999


def test_the_seed_decides_the_cohort(tmp_path):
    made = [write_cohort(tmp_path / str(n), [30], seed=seed) for n, seed in enumerate((4, 4, 5))]
    first, again, other = (cohort.path("phantom001").read_bytes() for cohort in made)
    assert first == again != other
