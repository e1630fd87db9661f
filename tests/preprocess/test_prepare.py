"""What one scan shows alone: its channels, its labels, and the repairs that need no reference."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from atlas.geometry import affine
from atlas.geometry.image import Image, label_volumes, resample
from atlas.groupwise.survey import survey
from atlas.io.images.scans import read_scan
from atlas.ops import sampling
from atlas.phantom.anatomy import CEREBELLUM
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around
from atlas.preprocess.padding import without_padding
from atlas.preprocess.settings import PreprocessSettings
from benchmarks.scoring import read_rows
from tests import flaws
from tests.shapes import turn
from tests.whole.building import build, files, image, prepared, scan


@pytest.fixture(scope="module")
def row():
    brain = Brain(32, 1, 3)
    grid = grid_around(brain, (2.0, 2.2, 2.5)).moved(affine.from_parts(turn(8, -6, 11)))
    return flaws.masked(
        scan(
            brain, grid=grid.region((-3, -3, -3), np.add(grid.shape, 6)), noise=0.01, channels=("T2w", "T1w")
        )
    )


def with_second(row, motion, **settings):
    found = files(row)
    moved = nib.Nifti1Image(found["T1w"].dataobj, motion @ found["T1w"].affine)
    return read_scan(
        {"T2w": found["T2w"], "T1w": moved}, found["mask"], settings=PreprocessSettings(**settings)
    )


def test_a_second_contrast_that_moved_is_put_back(row):
    motion = affine.from_parts(turn(4, 0, -3), (3, -4, 2))
    found, still = with_second(row, motion), with_second(row, np.eye(4))
    assert (found.repair_keys, still.repair_keys) == (["channels"], [])
    inside = row["T1w"][1].world(np.argwhere(row["mask"][0]))
    back = found.channels["T1w"].view.affine @ still.channels["T1w"].view.inverse
    assert np.linalg.norm(affine.apply(back, inside) - inside, axis=1).max() < 0.5
    assert with_second(row, motion, channels="off").repair_keys == []


def distance(found, row, channel="T1w"):
    """How far a channel of a prepared scan lies from where the row has it, in mm."""
    return np.linalg.norm(found.channels[channel].view.corners().mean(0) - row[channel][1].corners().mean(0))


@pytest.mark.parametrize("shift", [(0, 0, -8), (8, -8, 6)])
def test_a_large_shift_of_a_reversed_contrast_is_found(row, shift):
    values, brain, level, _ = flaws.parts(row)
    reversed_ = row | {"T1w": (np.float32(3 * level - values) * brain, row["T2w"][1])}
    assert distance(with_second(reversed_, affine.from_parts(np.eye(3), shift)), row) < 0.5


def test_a_channel_that_shows_only_its_outline_is_not_moved(row):
    flat = row | {"T1w": (np.float32(row["mask"][0]), row["mask"][1])}
    assert with_second(flat, affine.from_parts(np.eye(3), (1.2, 0, 0))).repair_keys == []


@pytest.mark.parametrize(("told_by", "name"), [("name", "T1w"), ("grid", "T1w"), ("name", "space-T1w")])
def test_a_mask_and_labels_move_with_the_image_that_they_were_drawn_on(row, told_by, name):
    found, grid = files(row), row["T2w"][1]
    for column in "T1w", "mask", "dseg":
        values = np.asarray(found[column].dataobj)
        if told_by == "name":  # the head moved within one field of view
            found[column] = nib.Nifti1Image(np.roll(values, 3, 0), grid.affine)
            found[column].set_filename(f"sub-1_space-T1w_{column}.nii")
        else:
            found[column] = nib.Nifti1Image(values, grid.region((3, 0, 0), grid.shape).affine)
    moved = read_scan({"T2w": found["T2w"], name: found["T1w"]}, found["mask"], {"dseg": found["dseg"]})
    assert list(moved.channels) == (["T2w", "T1w"] if name == "T1w" else ["T2w"])
    assert "with its mask and dseg" in moved.notes[0]
    for image_, column in (moved.mask, "mask"), (moved.labels["dseg"], "dseg"):
        assert np.array_equal(resample(image_, grid, mode="nearest").numpy(), row[column][0])


def test_a_second_contrast_that_agrees_is_left_exactly_as_it_is(row):
    on, off = (with_second(row, np.eye(4), channels=way).channels["T1w"].image for way in ("auto", "off"))
    assert np.array_equal(on.numpy(), off.numpy()) and np.array_equal(on.grid.affine, off.grid.affine)


def test_a_map_of_probabilities_is_averaged_in_its_own_units(tmp_path):
    rows = [flaws.masked(scan(Brain(32, 1, seed))) for seed in range(3)]
    for n, row in enumerate(rows):  # of unlike extents, so that scaling them alike would show
        labels, grid = row["dseg"]
        row["second"] = np.float32(np.isin(labels, [CEREBELLUM, CEREBELLUM + n])), grid
    found = build(tmp_path, rows, rounds=1, **{"registration.channels": {"T2w": 1}})
    assert image(found, channel="second").max() == pytest.approx(1, abs=1e-3)


def test_labels_end_with_their_file_and_with_the_mask(row):
    (labels, grid), found = row["dseg"], files(row)
    places = np.argwhere(labels == CEREBELLUM)
    first, stop = places.min(0), places.max(0) + 1
    only = (labels * (labels == CEREBELLUM))[tuple(map(slice, first, stop))]
    cropped = nib.Nifti1Image(only, grid.region(first, stop - first).affine)
    kept = read_scan({"T2w": found["T2w"]}, found["mask"], {"dseg": cropped}).labels["dseg"]
    everywhere = sampling.affine_positions(grid.shape, kept.grid.inverse @ grid.affine, None)
    assert float(sampling.linear((kept.data > 0).float(), everywhere).sum()) == pytest.approx(
        len(places), rel=1e-3
    )

    half = flaws.halved(row)["mask"]
    cut = read_scan({"T2w": found["T2w"]}, files({"mask": half})["mask"], {"dseg": found["dseg"]})
    assert label_volumes(cut.labels["dseg"]) == pytest.approx(label_volumes(Image.of(labels * half[0], grid)))


@pytest.mark.parametrize("value", [-1, 0])
def test_filler_is_no_part_of_the_mask(row, value):
    flawed, grid = flaws.filler(row, value), row["mask"][1]
    expected = row["mask"][0] & (flawed["T2w"][0] != value)
    assert np.array_equal(resample(prepared(flawed).mask, grid).numpy() > 0.5, expected)


@pytest.mark.parametrize(("flaw", "key"), [(flaws.spiked, "spikes"), (flaws.wrapped, "wraparound")])
def test_a_repair_can_be_switched_off(row, flaw, key):
    on, off = (prepared(flaw(row), settings=PreprocessSettings(**{key: way})) for way in ("auto", "off"))
    assert (on.repair_keys, off.repair_keys) == ([key], [])
    likeness = [
        np.corrcoef(each.image.numpy().ravel(), prepared(row).image.numpy().ravel())[0, 1]
        for each in (on, off)
    ]
    assert likeness[0] > 0.99 and likeness[1] < 0.9


def blanked(values, filler):
    values = values.copy()
    values[:2] = values[:, :2] = filler
    return values


EDGES = {
    "two edges": lambda values: blanked(values, 0),
    "not numbers": lambda values: np.pad(values, 2, constant_values=np.nan),
    "every side": lambda values: np.pad(values, 3),
    "oblique": lambda values: ndimage.rotate(values, 12, reshape=False, order=0),
}


@pytest.mark.parametrize("edges", EDGES)
def test_blank_edges_do_not_turn_a_raised_background_into_anatomy(row, edges):
    values, brain, level, _ = flaws.parts(row)
    raised = np.float32(values + level * np.random.default_rng(0).normal(3, 0.01, values.shape))
    plain, found = (
        survey(prepared({"T2w": (each, row["T2w"][1])})).summary for each in (raised, EDGES[edges](raised))
    )
    assert found.brain_volume == pytest.approx(plain.brain_volume, rel=0.02)
    assert found.brain_volume < 1.2 * brain.sum() * row["T2w"][1].voxel_volume
    assert (found.cut, found.is_head) == (0, plain.is_head)


@pytest.mark.parametrize("channel", ["T2w", "T1w"])
@pytest.mark.parametrize(
    "part", [np.s_[:], np.s_[15:-15, 15:-15, 13:-13], np.s_[:, :, 18:24], np.s_[:, :, 20:21]]
)
def test_the_blank_around_a_stripped_brain_or_a_part_of_one_is_its_background(row, channel, part):
    values = (row[channel][0] * row["mask"][0])[part]
    values = np.pad(values, [(3, 3) if n > 1 else (0, 0) for n in values.shape])
    given = Image.of(values, row[channel][1].region((0, 0, 0), values.shape))
    assert values.any() and without_padding(given) is given


def failed_fits(row):
    """Whole numbers, with the lowest 16-bit value where a fit has failed."""
    values = np.rint(3000 * row["T2w"][0] / row["T2w"][0].max()).astype(np.int16)
    values.flat[np.flatnonzero(row["mask"][0])[500::1500]] = -32768
    return flaws.with_image(row, values)


@pytest.mark.parametrize("flaw", [flaws.spiked, failed_fits, flaws.sloped])
def test_a_quantitative_channel_keeps_every_value(row, flaw):
    given = flaw(row)
    found = prepared(given, quantitative=["T2w"], settings=PreprocessSettings(bias="n4"))
    values = resample(Image.of(np.float32(given["T2w"][0]), row["T2w"][1]), found.image.grid, mode="nearest")
    kept, inside = found.image.numpy() * found.first.level + found.first.offset, found.mask.numpy() > 0
    assert not found.repairs
    np.testing.assert_allclose(kept[inside], values.numpy()[inside], rtol=1e-4, atol=1e-2)


def test_n4_removes_a_bias_field_without_a_reference(row):
    truth, inside = prepared(row).image.numpy(), prepared(row).mask.numpy() > 0
    errors = {}
    for way in "off", "n4":
        found = prepared(flaws.sloped(row, 3), settings=PreprocessSettings(bias=way))
        errors[way] = np.log(found.image.numpy()[inside] / truth[inside]).std()
    assert found.repair_keys == ["bias"] and errors["n4"] < 0.4 * errors["off"]


@pytest.mark.real_data
def test_no_real_brain_is_repaired_or_taken_for_a_head_by_itself():
    for table, channel in (
        ("mice/cohort.tsv", "T2w"),
        ("ixi/small.tsv", "T1w"),
        ("fetal-sba/cohort.tsv", "T2w"),
    ):
        for each in read_rows(table):
            found = read_scan({channel: each[channel]})
            assert (found.repairs, found.is_head) == ((), False), each["id"]
