from itertools import permutations

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.phantom.brain import Brain
from atlas.registration.affine.search import align_images
from atlas.registration.intensity import normalise
from tests.shapes import picture, points, turn

BRAIN = Brain(33)
STRETCH = affine.exp_stretch(np.array([[0.2, 0.03, 0], [0.03, 0.12, 0], [0, 0, 0.16]]))


def error(found, truth, image):
    inside = points(image.grid)[image.numpy() > 0.1]
    return np.linalg.norm(affine.apply(found, inside) - affine.apply(truth, inside), axis=1).mean()


@pytest.mark.parametrize("degrees", [(5, -8, 3), (0, 90, 0), (180, 0, 0), (70, -100, 40)])
@pytest.mark.parametrize("channel", ["T2w", "T1w"])
def test_any_pose_and_size_is_found_whatever_the_contrast(degrees, channel):
    truth = affine.from_parts(turn(*degrees) @ STRETCH, (100, -20, 5))
    fixed, _ = picture(BRAIN)
    moving, _ = picture(Brain(33, pose=truth), (2, 2.3, 2.8), channel, noise=0.02, bias=0.1)
    assert error(align_images(fixed, moving), truth, fixed) < 1.0


def test_a_rigid_fit_is_rigid_and_precise():
    truth = affine.from_parts(turn(12, -7, 20), (3, 4, -5))
    (fixed, _), (moving, _) = picture(BRAIN), picture(Brain(33, pose=truth), 2.2)
    found = align_images(fixed, moving, rigid=True)
    np.testing.assert_allclose(found[:3, :3] @ found[:3, :3].T, np.eye(3), atol=1e-6)
    assert error(found, truth, fixed) < 0.2


def test_a_cut_off_brain_is_not_shrunk_to_fit():
    fixed, _ = picture(BRAIN)
    cut = fixed.data[:, :, : int(0.7 * fixed.grid.shape[2])].contiguous()
    assert error(align_images(fixed, Image(cut, Grid(cut.shape, fixed.grid.affine))), np.eye(4), fixed) < 1.0


def test_slices_are_aligned_within_their_plane():
    grid = Grid.around((-60, -60, 4), (60, 60, 4), 1.5, (0, 0, 4))
    truth = affine.from_parts(turn(0, 0, 130) * (1.1, 1.1, 1), (3, -2, 0))
    (fixed, _), (moving, _) = picture(BRAIN, grid=grid), picture(Brain(33, pose=truth), grid=grid)
    assert error(align_images(fixed, moving), truth, fixed) < 0.3


@pytest.mark.parametrize(("gain", "offset"), [(1000, 0), (1, 250), (0.01, -3)])
def test_normalising_forgets_gain_and_offset(gain, offset):
    image = picture(BRAIN, 3)[0].numpy()
    np.testing.assert_allclose(normalise(image * gain + offset).data, normalise(image).data, atol=1e-3)


def test_normalising_undoes_z_scores_within_the_brain():
    image, labels = (part.numpy() for part in picture(BRAIN, 3))
    brain = labels > 0
    result = normalise(np.where(brain, (image - image[brain].mean()) / image[brain].std(), 0))
    assert (result.foreground == brain).all()
    assert not result.data[~brain].any()
    assert result.data[brain].mean() == pytest.approx(1, abs=0.02)


def test_young_individuals_are_not_turned_back_to_front():
    brains = [Brain(26, 1.0, seed, affine.from_parts(turn(40 * seed, 0, 70 * seed))) for seed in range(5)]
    images = [picture(brain, 2.0, noise=0.02, bias=0.05)[0] for brain in brains]
    for (a, fixed), (b, moving) in permutations(zip(brains, images, strict=True), 2):
        left = a.pose @ np.linalg.inv(b.pose) @ align_images(fixed, moving)
        assert np.trace(affine.nearest_rotation(left[:3, :3])) > 1 + 2 * np.cos(np.radians(45))


@pytest.mark.slow
def test_brains_of_22_weeks_are_posed_rightly_in_any_orientation():
    turns = Rotation.random(7, random_state=0).as_matrix()
    brains = [Brain(22, 1.0, seed, affine.from_parts(rotation)) for seed, rotation in enumerate(turns)]
    images = [picture(brain, 1.3, noise=0.02, bias=0.05, seed=brain.seed)[0] for brain in brains]
    for (a, fixed), (b, moving) in permutations(zip(brains, images, strict=True), 2):
        left = a.pose @ np.linalg.inv(b.pose) @ align_images(fixed, moving)
        assert np.trace(affine.nearest_rotation(left[:3, :3])) > 1 + 2 * np.cos(np.radians(30))
