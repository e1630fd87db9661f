"""Images as users bring them give the template that clean ones give."""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

from atlas.geometry import affine
from atlas.geometry.grid import Grid
from atlas.io.images.volumes import write_image
from atlas.phantom import anatomy
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around
from tests.shapes import turn
from tests.whole.building import build, difference, image, people, scan, volume

ROWS = people(4, channels=("T2w", "T1w"))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return build(tmp_path_factory.mktemp("clean"), ROWS)


def changed(row, change):
    return row | {"T2w": (change(row["T2w"][0].copy()).astype(np.float32), row["T2w"][1])}


def moved(row, matrix):
    return {name: (array, grid.moved(matrix)) for name, (array, grid) in row.items()}


def with_holes(array):
    array.ravel()[::97], array.ravel()[5::211] = np.nan, np.inf
    return array


def z_scored(array):
    return (array - array.mean()) / array.std()


@pytest.mark.parametrize("change", [lambda a: 1000 * a, lambda a: a + 3 * a.max(), z_scored, with_holes])
def test_one_scans_odd_intensities_leave_the_template_alone(tmp_path, clean, change):
    finished = build(tmp_path, [changed(ROWS[0], change), *ROWS[1:]])
    found, expected = image(finished, on=clean.grid), image(clean)
    assert found.mean() == pytest.approx(expected.mean(), rel=0.3)  # the level of another typical scan
    assert difference(found * expected.mean() / found.mean(), expected) < 0.05


@pytest.mark.parametrize("degrees", [(90, 0, 0), (0, 0, 180)])
def test_a_turned_scan_far_away_is_aligned(tmp_path, clean, degrees):
    finished = build(tmp_path, [moved(ROWS[0], affine.from_parts(turn(*degrees), 100)), *ROWS[1:]])
    found, expected = (affine.nearest_rotation(f.placement(0).affine[:3, :3]) for f in (finished, clean))
    np.testing.assert_allclose(found, turn(*degrees) @ expected, atol=0.06)
    assert volume(finished) == pytest.approx(volume(clean), rel=0.01)
    assert finished.rounds[-1].similarity > clean.rounds[-1].similarity - 0.01


def test_a_reference_gives_its_pose_and_not_its_size(tmp_path, clean):
    target = affine.from_parts(1.4 * np.eye(3), (30, 0, -20))
    write_image(tmp_path / "reference.nii", *scan(Brain(32, pose=target))["T2w"])
    tilted = [moved(row, affine.from_parts(turn(30, 20, 0), 10)) for row in ROWS]
    finished = build(tmp_path, tilted, reference=tmp_path / "reference.nii")
    np.testing.assert_allclose(
        affine.nearest_rotation(finished.placement(0).affine[:3, :3]), turn(30, 20, 0), atol=0.08
    )
    assert np.linalg.norm(finished.growth.centre - affine.apply(target, clean.growth.centre)) < 2
    assert volume(finished) == pytest.approx(volume(clean), rel=0.01)


def test_a_short_field_of_view_does_not_darken_the_template(tmp_path):
    whole = scan()
    array, grid = whole["T2w"]
    top = int(0.68 * grid.shape[2])
    short = {"T2w": (array[:, :, :top], Grid(array[:, :, :top].shape, grid.affine))}
    finished = build(tmp_path, [{"T2w": whole["T2w"]}] * 3 + [short] * 2)
    found, white = image(finished, on=grid), binary_erosion(whole["dseg"][0] == anatomy.WHITE)
    white[:, :, :top] = False
    assert np.median(found[white]) == pytest.approx(np.median(array[white]), rel=0.03)
    assert found[:, :, top:].sum() == pytest.approx(array[:, :, top:].sum(), rel=0.1)  # nor does it swell


def test_columns_on_other_grids_or_missing_are_matched_through_the_world(tmp_path, clean):
    other = scan(
        Brain(32, 1, 0), grid=grid_around(Brain(32, 1, 0), 2.0, axes=turn(20, 0, 30)), channels=("T1w",)
    )
    mask = {"mask": ((other["dseg"][0] > 0).astype(np.uint8), other["dseg"][1])}
    finished = build(tmp_path, [ROWS[0] | other | mask, {"T2w": ROWS[1]["T2w"]}, *ROWS[2:]])
    found, expected = image(finished, channel="T1w", on=clean.grid), image(clean, channel="T1w")
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.99
    total = sum(patch.dense(finished.grid.shape) for patch in finished.template(0).labels["dseg"].values())
    assert np.median(total[finished.template(0).mask > 0.99]) == pytest.approx(1, abs=1e-4)


def test_a_weight_of_two_is_the_scan_listed_twice(tmp_path):
    a, b = scan(Brain(30)), scan(Brain(35))
    weighted = build(tmp_path / "a", [a | {"weight": 2}, b | {"weight": 1}], resolution=2.8)
    twice, once = (
        build(tmp_path / "b", [a, a, b], resolution=2.8),
        build(tmp_path / "c", [a, b], resolution=2.8),
    )
    assert volume(weighted) == pytest.approx(volume(twice), rel=0.01)
    assert volume(weighted) < 0.95 * volume(once)


def test_a_quantitative_channel_keeps_its_units_and_labels_their_values(tmp_path):
    base = scan()
    (labels, grid), relabel = base["dseg"], np.array([0, 2, 2, 1040, 2, 1040, 2, 2], np.int16)
    rows = [
        base | {"T2map": (value * (labels > 0).astype(np.float32), grid), "dseg": (relabel[labels], grid)}
        for value in (80, 100, 150)
    ]
    template = build(tmp_path, rows, **{"template.normalisation": {"T2map": "none"}}).template(0)
    assert np.median(template.channels["T2map"][template.mask > 0.99]) == pytest.approx(110, rel=0.01)
    assert set(template.labels["dseg"]) == {2, 1040}
