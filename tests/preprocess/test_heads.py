"""Finding a brain in a synthetic head or a loose mask, on oblique, anisotropic and off-centre grids."""

import numpy as np
import pytest
from scipy import ndimage

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.ops import filters
from atlas.phantom.anatomy import CSF
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around, render
from atlas.preprocess.settings import PreprocessSettings
from atlas.preprocess.steps import prepare, reconcile
from atlas.registration.affine import sweep
from atlas.registration.affine.interior import FULL, Interior, InteriorFit, best_fit
from atlas.registration.affine.search import find_within
from atlas.registration.register import align
from tests.shapes import points, turn

SETTINGS = PreprocessSettings()
SHIFT = 40, -25, 60


def mottle(shape, voxels):
    values = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), voxels)
    return values / values.std()


def head(pose, around="neck", *, brainless=False):
    """A prepared head, and its true brain. It has a long neck, or lies in tissue that fills the image."""
    brain = Brain(32, 1, 3, pose)
    grid = grid_around(brain, (2.4, 2.6, 3.5), axes=affine.nearest_rotation(pose[:3, :3]) @ turn(10, -15, 20))
    grid = grid.region((-7, -7, -30), np.add(grid.shape, (20, 14, 35)))
    made = render(brain, grid, noise=0.01)
    depth = ndimage.distance_transform_edt(~made.mask, sampling=grid.spacing)
    tissue = 0.9 + 0.2 * mottle(grid.shape, 2)
    x, y, z = np.moveaxis(affine.apply(np.linalg.inv(pose), points(grid)), -1, 0)
    body = (np.hypot(x, y) < 36) & (z < 0) if around == "neck" else True
    image = np.where(body & (depth > 6), tissue, np.interp(depth, [5.5, 6.5, 10.5, 11.5], [0.1, 1.3, 1.3, 0]))
    own = made.images["T2w"] / np.median(made.images["T2w"][made.mask])
    image = np.where(made.mask, tissue if brainless else own, image)
    image += np.random.default_rng(2).rayleigh(0.02, grid.shape)
    return prepare({"T2w": Image.of(image, grid)}, None, None, SETTINGS), Image.of(made.mask, grid)


@pytest.fixture(scope="module")
def stripped():
    made = render(Brain(32), grid_around(Brain(32), 2.4))
    images = {"T2w": Image.of(made.images["T2w"], made.grid)}
    return prepare(images, Image.of(made.mask, made.grid), None, SETTINGS)


def reconciled(scan, stripped):
    return reconcile(scan, Interior.of(stripped), SETTINGS, align(stripped, scan), search=True)


@pytest.mark.parametrize(
    ("degrees", "scale", "search"),
    [((15, -10, 5), 1, False), ((70, -100, 40), 1, True), ((180, 20, 0), 0.8, True)],
)
def test_a_brain_is_found_above_a_long_neck(stripped, degrees, scale, search):
    truth = affine.from_parts(scale * turn(*degrees), SHIFT)
    part = Interior.of(stripped)
    beyond = Image((~filters.dilate(part.outline > 0.5, 1)).float(), part.grid)
    found = find_within(part.image, Interior.of(head(truth)[0], part).image, beyond, np.eye(4), search=search)
    inside = points(part.grid)[part.outline.numpy() > 0.5]
    errors = [np.linalg.norm(affine.apply(each - truth, inside), axis=1).mean() for each in found]
    assert min(errors) < 4  # mm: an individual differs from the mean by about 2


def test_a_head_is_cut_from_tissue_that_fills_the_image(stripped):
    scan, brain = head(affine.from_parts(turn(-40, 25, 110), SHIFT), "mother")
    found = reconciled(scan, stripped)
    ours, true = resample(found.scan.mask, brain.grid).numpy() > 0.5, brain.numpy() > 0.5
    assert 2 * (ours & true).sum() / (ours.sum() + true.sum()) > 0.94
    assert (found.scan.repair_keys, found.disagreement.doubts()) == (["outline"], [])


def test_a_head_in_which_no_brain_is_found_is_doubted_and_not_cut(stripped):
    scan, _ = head(affine.from_parts(turn(5, 0, 0), SHIFT), brainless=True)
    found = reconciled(scan, stripped)
    assert found.scan is scan
    assert "Give it a mask" in " ".join(found.disagreement.doubts())


def test_the_outline_is_carried_to_a_thin_skull_that_is_not_black():
    scans = []
    for brain, loose in (Brain(32), 0), (Brain(32, 1, 3, affine.from_parts(turn(10, -5, 5), SHIFT)), 5):
        grid = grid_around(brain, (1.8, 2, 2.2), axes=turn(10, -15, 20))
        grid = grid.region((-4, -4, -4), np.add(grid.shape, 8))
        made = render(brain, grid, partial_volume=False)
        inner = ndimage.binary_fill_holes(made.labels > CSF)  # as an adult's mask, it holds little fluid
        depth = ndimage.distance_transform_edt(~inner, sampling=grid.spacing)
        image = made.images["T2w"] / np.median(made.images["T2w"][inner])
        image = ndimage.gaussian_filter(np.where(image > 1.4, 0.3, image), 0.7)  # an adult's T1w contrast
        image = np.where(inner, image, np.where(depth < 2.3, 0.3, 0.8 + 0.1 * mottle(grid.shape, 2)))
        scans.append(prepare({"T1w": Image.of(image, grid)}, Image.of(depth <= loose, grid), None, SETTINGS))
    assert scans[1].mask.data.sum() > 1.3 * inner.sum()
    reference = Interior.of(scans[0])
    first = InteriorFit.starting(reference, Interior.of(scans[1], reference), align(*scans)).refined(FULL)
    carried = best_fit(first, search=False).to_scan(reference.outline, grid) > 0.5
    assert int(carried.sum()) == pytest.approx(inner.sum(), rel=0.03)
    assert reconciled(scans[1], scans[0]).scan.repair_keys == ["outline"]


def test_a_brain_is_found_in_a_slice():
    grid = Grid((70, 90, 1), affine.from_parts(np.diag([2.0, 2.0, 1.0]), (-70, -120, 5)))
    truth = affine.from_parts(turn(0, 0, 130), (5, 8, 0))
    part, whole = (render(Brain(32, pose=pose), grid).images["T2w"] / 700 for pose in (np.eye(4), truth))
    around = 0.9 + 0.2 * mottle(grid.shape, 2)
    whole = np.where(ndimage.binary_dilation(whole > 0, iterations=2), whole, around)
    beyond = Image.of(~ndimage.binary_dilation(part > 0), grid)
    found = find_within(Image.of(part, grid), Image.of(whole, grid), beyond, np.eye(4), search=True)
    inside = points(grid)[part > 0]
    assert min(np.linalg.norm(affine.apply(each - truth, inside), axis=1).mean() for each in found) < 2


@pytest.mark.parametrize("dimensions", [2, 3])
def test_every_pose_is_near_one_that_is_tried(dimensions):
    frame, angles = turn(20, 30, 40), np.random.default_rng(0).uniform(-180, 180, (50, 3))
    poses = np.array(
        [frame @ turn(*each * [dimensions == 3, dimensions == 3, 1]) @ frame.T for each in angles]
    )
    tried = sweep.spread_rotations(frame[:, :dimensions])
    np.testing.assert_allclose(tried @ tried.mT, np.broadcast_to(np.eye(3), tried.shape), atol=1e-9)
    assert sweep.are_near(poses, tried).all() and not sweep.are_near(poses, tried[:1]).all()
