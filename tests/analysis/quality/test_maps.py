import numpy as np
import pytest
import torch

from atlas.analysis.quality import maps
from atlas.analysis.quality.maps import growth_rate
from atlas.geometry import affine
from atlas.geometry.field import Field
from atlas.geometry.grid import Grid
from atlas.geometry.image import Image
from atlas.groupwise.growth import Growth
from atlas.groupwise.placement import Placement
from atlas.phantom.cohort import random_pose

POSE = random_pose(np.random.default_rng(0), 3)
GRID = Grid((20, 22, 18), POSE @ np.diag([2.0, 1.5, 2.5, 1.0]))
WORLD = GRID.world(np.moveaxis(np.indices(GRID.shape), 0, -1))
CENTRE = WORLD.mean((0, 1, 2))
BRAIN = torch.tensor(np.linalg.norm(WORLD - CENTRE, axis=-1) < 8)
POINTS = maps.brain_points(BRAIN, GRID)


def vectors(values):
    return Field(torch.tensor(np.broadcast_to(values, WORLD.shape), dtype=torch.float32), GRID)


def growth(steps, knots=(30.0, 31.0, 33.0), log_sizes=(0.0, 0.0, 0.0)):
    return Growth(knots, np.multiply.outer(log_sizes, np.eye(3)), CENTRE, [vectors(step) for step in steps])


STILL = growth([0, 0])


def figures(velocities, weights, model=STILL):
    placements = [Placement(30.0, POSE, vectors(velocity)) for velocity in velocities]
    return maps.map_figures(zip(placements, weights, weights, strict=True), model, 30.0, BRAIN, GRID)


def test_bias_is_the_mean_velocity_in_real_millimetres():
    enlarged = growth([0, 0], log_sizes=[np.log(1.5)] * 3)
    found = figures([[2, 0, 0], [-2, 0, 0]], [0.75, 0.25], enlarged)
    assert found["bias_mm"] == pytest.approx(1.5, rel=1e-4)
    assert found["deformation_mm"] == pytest.approx(3, rel=1e-4)


def test_a_sound_map_has_its_known_jacobian_and_inverse():
    found = figures([-0.1 * (WORLD - CENTRE)], [1.0])
    assert found["min_jacobian"] == pytest.approx(np.exp(-0.3), rel=0.01)
    assert found["folded_fraction"] == 0 and found["max_inverse_error_voxels"] < 0.01


def test_a_wild_map_folds_and_has_no_inverse():
    found = figures([np.random.default_rng(0).normal(0, 8, WORLD.shape)], [1.0])
    assert found["folded_fraction"] > 0.05 and found["min_jacobian"] < 0
    assert found["inverse_error_voxels"] > 0.5


def test_separate_maps_to_two_ages_disagree_by_what_growth_does_not_explain():
    model = growth([[0, 2, 0], 0])
    here, there = (
        Placement(age, affine.from_parts(np.eye(3), (5, 0, 0)), vectors(0)) for age in (30.0, 31.0)
    )
    assert maps.path_disagreement(here, there, model, (30.0, 31.0), POINTS) == pytest.approx(2, rel=1e-4)
    assert maps.path_disagreement(here, here, model, (30.0, 31.0), POINTS) < 1e-4


def test_steady_growth_is_smooth_on_uneven_knots_and_a_detour_is_not():
    def ramp(shift, offset=0.0):
        return Image.of((WORLD[..., 0] - shift + offset).astype(np.float32), GRID)

    steady = growth([[1, 0, 0], [2, 0, 0]])
    smooth = maps.roughness([ramp(0), ramp(1), ramp(3)], steady, steady.knots, POINTS)
    assert max(smooth.values()) < 1e-3
    flicker = maps.roughness([ramp(0), ramp(1, 2.0), ramp(3)], steady, steady.knots, POINTS)
    assert flicker["intensity_roughness"] == pytest.approx(2 / float(POINTS[:, 0].std()), rel=1e-2)
    detour = growth([[1, 0, 0], [-1, 0, 0]])
    rough = maps.roughness([ramp(0), ramp(1), ramp(0)], detour, detour.knots, POINTS)
    assert rough["shape_roughness_mm"] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("knot", [0, 1, 2])
def test_growth_rate_adds_the_change_of_size_and_of_shape(knot):
    swelling = 0.01 * (WORLD - CENTRE)
    model = growth([swelling, 2 * swelling], log_sizes=[0.0, 0.02, 0.06])
    assert growth_rate(model, knot).data[BRAIN].numpy() == pytest.approx(0.09, rel=0.01)
