"""The atlas's mid-sagittal plane is straight, unless the recipe asks for another pose."""

import numpy as np
import pytest

from atlas.io.images.volumes import write_image
from atlas.phantom.anatomy import CEREBELLUM
from atlas.phantom.brain import Brain
from tests.whole.sided import angle, centroid, opposites, pose, released, rightward, run, sided, write

X = (1, 0, 0)


@pytest.mark.parametrize("degrees", [(0, 4, -5), (20, -18, 25)])
def test_scans_that_all_lean_give_an_upright_atlas(tmp_path, degrees):
    placed = pose(degrees, (12, -7, 5))
    run(write(tmp_path, opposites(placed)), tmp_path / "out")
    labels = released(tmp_path / "out", "dseg")
    assert angle(placed[:3, 0], X) > 6
    assert angle(rightward(labels), X) < 1
    cerebellum = centroid(labels, CEREBELLUM) - centroid(labels, range(1, 20))
    assert cerebellum[1] < 0 and cerebellum[2] < 0


def test_a_reference_keeps_its_tilt(tmp_path):
    tilted = pose((0, -12, 15), (5, 0, 0))
    write_image(tmp_path / "reference.nii", *sided(Brain(32, pose=tilted))["T2w"])
    table = write(tmp_path, opposites(pose((5, 10, -8))))
    run(table, tmp_path / "out", f"reference={tmp_path / 'reference.nii'}")
    assert angle(rightward(released(tmp_path / "out", "dseg")), tilted[:3, 0]) < 1.5


def test_one_hemisphere_has_no_plane_and_stays_as_it_lies(tmp_path):
    placed = pose((0, 10, 15))
    rows = opposites(placed)
    for row in rows:
        image, grid = row["T2w"]
        image[grid.world(np.moveaxis(np.indices(grid.shape), 0, -1)) @ placed[:3, 0] > 6] = 0
    run(write(tmp_path, rows), tmp_path / "out", "rounds=0")
    assert angle(rightward(released(tmp_path / "out", "dseg")), placed[:3, 0]) < 4
