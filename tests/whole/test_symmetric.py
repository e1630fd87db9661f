"""`template.symmetric`."""

import nibabel as nib
import numpy as np
import pytest

import atlas
from atlas.phantom.anatomy import DEEP_GREY, VENTRICLES
from atlas.phantom.brain import Brain
from benchmarks.scoring import dice
from tests.release.reading import voxels
from tests.whole.sided import NAMES, RIGHT, SIDED, centroid, opposites, pose, released, run, sided, write

SYMMETRIC = "template.symmetric=true"
PARTNERS = np.arange(20)
PARTNERS[[*SIDED, *np.add(SIDED, RIGHT)]] = [*np.add(SIDED, RIGHT), *SIDED]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """From tilted brains at two ages, each with a dark spot on the left."""
    folder, rows = tmp_path_factory.mktemp("symmetric"), []
    for age in (31, 33):
        rows += [row | {"age": age} for row in opposites(pose((0, 9, -14), (20, 3, -4)), age, seed=age)]
    for row in rows:
        row["T2w"][0][row["dseg"][0] == DEEP_GREY] *= 0.5
    said = run(write(folder, rows), folder / "out", SYMMETRIC, "ages=31,33", "template.sharpen=true")
    assert "partner" not in said
    return folder / "out"


def test_every_image_is_its_own_mirror_image_or_its_partners(out):
    paths = [path for path in out.glob("release/tpl-*/*/*.nii.gz") if "xfm" not in path.name]
    assert len(paths) > 30
    for path in paths:
        other = (
            path.name.replace("Left", "Right") if "Left" in path.name else path.name.replace("Right", "Left")
        )
        mirrored = voxels(path.with_name(other))[::-1]
        assert np.array_equal(voxels(path), PARTNERS[mirrored] if "dseg" in path.name else mirrored), (
            path.name
        )


def test_the_plane_is_at_x_0_in_the_middle_of_the_array(out):
    image = released(out, "T2w", 31)
    assert nib.affines.apply_affine(image.affine, (np.array(image.shape) - 1) / 2)[0] == pytest.approx(
        0, abs=1e-4
    )


def test_growth_is_symmetric(out):
    vectors = released(out, "from-cohort33_to-cohort31_mode-image_xfm").get_fdata()
    assert np.abs(vectors).max() > 1
    differences = np.abs(vectors - vectors[::-1] * (-1, 1, 1))
    # The file is rounded to 1/32 mm in the brain, and a value halfway between may go either way.
    assert differences.max() <= 1 / 32 and np.mean(differences > 0) < 1e-4


def test_the_anatomy_is_the_true_one_with_left_on_the_left(out):
    labels, truth = released(out, "dseg", 33), Brain(33)
    own, grid = sided(truth)["dseg"]
    shift = centroid(labels, range(1, 20)) - grid.world(np.argwhere(own).mean(0))
    places = nib.affines.apply_affine(labels.affine, np.moveaxis(np.indices(labels.shape), 0, -1))
    expected = truth.tissues(places - shift * (0, 1, 1))
    expected[np.isin(expected, SIDED) & (places[..., 0] > 0)] += RIGHT
    assert dice(np.asarray(labels.dataobj), expected) > 0.8


def test_labels_without_a_partner_are_named(tmp_path):
    table = write(tmp_path, opposites(np.eye(4)), NAMES | {VENTRICLES + RIGHT: "other ventricle"})
    said = run(table, tmp_path / "out", SYMMETRIC, "rounds=0")
    assert "half its probability: 4 (Left ventricles), 14 (other ventricle)." in said
    labels = np.asarray(released(tmp_path / "out", "dseg").dataobj)
    assert np.array_equal(labels % RIGHT, labels[::-1] % RIGHT)


def test_labels_with_sides_can_drive_the_registration(tmp_path):
    table = write(tmp_path, opposites(np.eye(4)))
    run(table, tmp_path / "out", SYMMETRIC, "registration.channels={T2w=0.1,dseg=1}")
    labels = np.asarray(released(tmp_path / "out", "dseg").dataobj)
    assert np.array_equal(labels, PARTNERS[labels[::-1]])
    assert atlas.evaluate(tmp_path / "out")["summary"]["maps"]["bias_mm"] < 1  # a third of a voxel
