import numpy as np
import pytest
import torch

from atlas.geometry import field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image, resample
from atlas.geometry.transform import Transform
from atlas.ops import filters, matching, sampling
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around
from atlas.registration.methods import svffd
from atlas.registration.pair import Pair
from atlas.registration.register import deform
from atlas.registration.settings import Settings
from atlas.registration.similarity.measures import SIMILARITIES
from tests.shapes import picture, smooth, turn, velocity

BRAIN = Brain(35)
VOLUME = grid_around(BRAIN, 2.4, axes=turn(10, 20, -15), shape=(46, 52, 44))
SLICE = Grid.around((-60, -66, 4), (60, 66, 4), 1.3, (0, 0, 4))


def textured(grid):
    """The phantom, with some grain to follow within its tissues, and smooth enough to be interpolated."""
    image = picture(BRAIN, grid=grid)[0]
    return Image(filters.gaussian(image.data * (1 + 0.1 * smooth(grid.shape, 1.5, seed=9)), 0.7), grid)


def warped_pair(grid=VOLUME):
    """A pair whose moving image is the phantom under a known flow, and that flow's velocity."""
    truth = velocity(grid.coarser(), grid.voxel_size, sigma=5 if grid is VOLUME else 8)
    truth.vectors[..., 2] *= grid is VOLUME
    fixed = textured(grid)
    moving = resample(fixed, grid, Transform(displacement=field.exp(truth, -1)), "cubic")
    return Pair(fixed.data[..., None], moving.data[..., None], grid), truth


def left_over(pair, found, truth):
    """The share of the true motion, across the anatomy's edges, that `found` misses."""
    slopes = torch.stack(
        [torch.from_numpy(np.gradient(pair.fixed[..., 0], axis=a)) for a in pair.grid.axes], -1
    )
    missed, whole = (
        (v.on(pair.grid).in_voxels()[..., : len(pair.grid.axes)] * slopes).sum(-1).norm()
        for v in (truth.plus(found, -1), truth)
    )
    return float(missed / whole)


@pytest.mark.parametrize("similarity", list(SIMILARITIES))
@pytest.mark.parametrize("grid", [VOLUME, SLICE], ids=["3D", "2D"])
def test_a_known_flow_is_recovered_without_folding(similarity, grid):
    pair, truth = warped_pair(grid)
    found = deform(pair, Settings(similarity=similarity))
    assert left_over(pair, found, truth) < 0.25
    assert field.jacobian(field.exp_finely(found)).min() > 0


def test_mutual_information_matches_across_contrasts():
    pair, truth = warped_pair()
    pair = Pair(pair.fixed, 1.5 * torch.sin(1.7 * pair.moving).abs(), VOLUME)  # bright tissue turns dark
    assert left_over(pair, deform(pair, Settings(similarity="nmi")), truth) < 0.4


def test_local_correlation_keeps_its_sign_only_within_one_contrast():
    pair, truth = warped_pair()
    inverted = Pair(pair.fixed, (2.2 - pair.moving) * pair.moving.mul(3).clamp(0, 1), VOLUME)
    assert (pair.shares_contrast(), inverted.shares_contrast()) == ([True], [False])
    assert left_over(pair, deform(inverted, Settings()), truth) < 0.5


def test_swapping_the_images_negates_the_velocity():
    pair, _ = warped_pair()
    there, back = deform(pair, Settings()), deform(Pair(pair.moving, pair.fixed, pair.grid), Settings())
    assert there.plus(back).vectors.abs().max() < 0.01 * there.vectors.abs().max()


def test_channels_count_by_their_weights():
    pair, truth = warped_pair()
    fixed, moving = torch.cat([pair.fixed, pair.fixed], 3), torch.cat([pair.moving, pair.fixed], 3)
    follows, stays = (
        deform(Pair(fixed, moving, VOLUME, weights), Settings()) for weights in ((9, 1), (1, 9))
    )
    assert left_over(pair, follows, truth) < 0.35
    assert left_over(pair, stays, truth) > 0.8


def test_what_lies_outside_the_coverage_has_no_pull():
    fixed = warped_pair()[0].fixed
    moving, coverage = fixed.clone(), torch.ones(VOLUME.shape)
    moving[:, 30:], coverage[:, 26:] = 0, 0
    masked, unmasked = (deform(Pair(fixed, moving, VOLUME, coverage=c), Settings()) for c in (coverage, None))
    assert masked.vectors.norm() < 0.3 * unmasked.vectors.norm()


@pytest.mark.parametrize(
    ("name", "weights"), [("diffusion", (1, 0, 0)), ("bending", (0, 1, 0)), ("jacobian", (0, 0, 1))]
)
def test_each_penalty_lowers_its_own_energy(name, weights):
    pair, _ = warped_pair()
    usual, stiff = (deform(pair, Settings(**{name: weight})).in_voxels() for weight in (1, 300))
    assert matching.penalty(stiff, *weights) < 0.7 * matching.penalty(usual, *weights)


@pytest.mark.parametrize("similarity", list(SIMILARITIES))
@pytest.mark.parametrize("edges", ["blurred", "sharp"])
def test_the_midpoint_gradient_follows_finite_differences_of_the_energy(similarity, edges):
    grid = Grid((33, 33, 33), np.eye(4))
    fixed = 1 + 0.3 * smooth(grid.shape, 3)
    moving = fixed + 0.1 * smooth(grid.shape, 3, seed=1)
    if edges == "sharp":  # two tissues, with a voxel of partial volume between them
        fixed, moving = (1 + 0.4 * torch.tanh(15 * (image - 1)) for image in (fixed, moving))
    pair = Pair(fixed[..., None], moving[..., None], grid)
    weight, at = matching.Region.of(pair.region()).weight.double(), 0.2 * smooth((17, 17, 17, 3), 4)

    def energy(v):
        images = []
        for image, time in ((pair.fixed, -0.5), (pair.moving, 0.5)):
            shift = 2 * sampling.exponential(v.double(), 5, time)
            where = sampling.positions(grid.shape, np.eye(4), shift, np.diag([0.5, 0.5, 0.5, 1]))
            images.append(sampling.cubic(image[..., 0].double(), where))
        measure = SIMILARITIES[similarity]
        return (measure(*images, weight) + measure(*images[::-1], weight)) / 2

    gradient = svffd.ImageForces(pair, similarity, [False]).gradient(at)
    direction = gradient / gradient.abs().max()
    slope = (energy(at + 1e-3 * direction) - energy(at - 1e-3 * direction)) / 2e-3
    assert float((gradient * direction).sum()) == pytest.approx(float(slope), rel=0.15)
