"""Crops and slabs of phantoms, each cut at another place: an atlas of a region knows what it has seen."""

import nibabel as nib
import numpy as np
import pytest

import atlas
from atlas.analysis.source import MASK_PROBABILITY, SUPPORT
from atlas.geometry import affine
from atlas.phantom.brain import Brain
from atlas.registration.support import LEAST_SUPPORT
from atlas.release.reader import Release
from benchmarks.scoring import dice
from tests.release.reading import rows, voxels
from tests.shapes import turn
from tests.whole.building import build, report_data, scan, write_rows
from tests.whole.test_untidy import Heard

SHIFTS = [(0, 0, 0), (2, -2, 1), (-2, 1, -2), (1, 2, 2), (-1, -2, -1), (0, 1, 7), (2, 0, -1), (-1, 2, 0)]
OFFSETS = [*SHIFTS, (1, -1, 1)]  # in voxels: of eight members, and of a new scan


def cut(seed, offset, shape):
    """A box about the brain's centre, whose header is oblique and has lost its origin."""
    row = scan(Brain(32, 1, seed), 2.0, noise=0.02, seed=seed)
    labels, grid = row["dseg"]
    shape = np.minimum(shape, grid.shape)
    first = np.argwhere(labels).mean(0).round().astype(int) + offset - shape // 2
    first = first.clip(0, grid.shape - shape)
    box = tuple(map(slice, first, first + shape))
    placed = grid.region((0, 0, 0), shape).moved(affine.from_parts(turn(12, -7, 5)))
    return {name: (array[box], placed) for name, (array, _) in row.items()}


@pytest.fixture(scope="module")
def crops():
    return [cut(seed, offset, (24, 30, 20)) for seed, offset in enumerate(OFFSETS)]


@pytest.fixture(scope="module")
def built(crops, tmp_path_factory):
    folder, heard = tmp_path_factory.mktemp("crops"), Heard()
    out = atlas.build(write_rows(folder, crops[:8]), folder / "out", workers=1, progress=heard)
    return out, heard.text


def test_crops_are_a_region_without_a_face_or_a_volume(built):
    out, heard = built
    data = report_data(out)
    assert data["anatomy"] == "region" and "face" not in heard + (out / "release/README.md").read_text()
    assert not any(each["poor_fit"] or each["repairs"] for each in data["scans"])
    assert {row["label_set"] for row in rows(next(out.glob("release/tpl-*/*_volumes.tsv")))} == {"dseg"}


def test_what_one_scan_saw_is_blank(built):
    release = Release.open(built[0])
    support, image, mask, labels = (
        release.image(0, kind).numpy() for kind in (SUPPORT, "T2w", MASK_PROBABILITY, "dseg")
    )
    known = support >= LEAST_SUPPORT
    assert np.unique(np.rint(8 * support)).tolist() == [*range(9)]
    assert np.array_equal(known, np.rint(8 * support) > 1) and mask[known].mean() > 0.95
    assert not (image[~known].any() or mask[~known].any() or labels[~known].any())


@pytest.mark.parametrize("angle", [0, 90])
def test_a_new_crop_is_labelled_at_its_own_size(built, crops, tmp_path, angle):
    (array, grid), truth = crops[8]["T2w"], crops[8]["dseg"][0]
    image = nib.Nifti1Image(array, affine.from_parts(turn(0, 0, angle)) @ grid.affine)
    result = atlas.register(built[0], image, tmp_path)
    assert (result["anatomy"], result["doubts"], result["brain_volume_z"]) == ("region", [], None)
    large = np.flatnonzero(np.bincount(truth.ravel()) > 200)
    assert dice(*(x * np.isin(x, large) for x in (voxels(tmp_path / "dseg.nii.gz"), truth))) > 0.85
    volumes = {row["name"]: row for row in rows(tmp_path / "volumes.tsv")}
    assert "region" not in volumes and volumes["label 3"]["partial"] == "True"  # white matter goes on beyond


def test_slabs_at_differing_heights_are_put_in_their_places(tmp_path):
    heights = [-4, -2, 0, 2, 4]
    slabs = [cut(0, (0, 0, height), (99, 99, 14)) for height in heights]
    finished = build(tmp_path, slabs, rounds=1)
    assert finished.anatomy == "region"
    places = np.array(
        [(finished.prepared(n).first.view.inverse @ finished.placement(n).affine) for n in range(5)]
    )
    centres = places @ [*finished.growth.centre, 1]
    assert centres[:, 2] - centres[2, 2] == pytest.approx(np.negative(heights), abs=0.3)


def test_the_recipe_has_the_last_word(crops, tmp_path):
    whole = [scan(Brain(32, 1, seed)) for seed in range(2)]
    assert build(tmp_path / "a", whole, rounds=0, anatomy="region").anatomy == "region"
    assert build(tmp_path / "b", crops[:2], rounds=0, anatomy="head").anatomy == "head"
