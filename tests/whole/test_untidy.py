"""Each flaw in one scan of four, against the clean twin, through every command that registers."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import atlas
from atlas.execution.progress import Progress
from atlas.geometry import affine
from atlas.geometry.image import Image, resample
from atlas.io.images.scans import read_scan
from atlas.io.transforms.itk import read_field
from atlas.phantom.anatomy import CORTEX, CSF
from atlas.phantom.brain import Brain
from atlas.preprocess.outline import up_to_skull
from atlas.preprocess.settings import PreprocessSettings
from atlas.preprocess.steps import reconcile_pair
from atlas.registration.affine.interior import Interior, InteriorFit
from atlas.registration.register import POSES
from benchmarks.scoring import dice
from tests import flaws
from tests.shapes import turn
from tests.whole.building import (
    build,
    difference,
    files,
    image,
    prepared,
    report_data,
    roomy_scans,
    volume,
    write_rows,
)

BRAINS = [Brain(32, 1, seed, affine.from_parts(turn(9 * seed, -5, 4))) for seed in range(4)]
SETTINGS = {"rounds": 2, "resolution": 2.4}
NOTES = {
    flaws.tight: "outline lacks",
    flaws.head: "whole head",
    flaws.loose: "more than the brain",
    flaws.filler: "outline lacks",
    flaws.sloped: "bias field",
    flaws.bowl: "bias field",
    flaws.spiked: "too bright",
    flaws.wrapped: "unsigned",
}


class Heard(Progress):
    def __init__(self):
        self.text = ""

    def note(self, message):
        self.text += message


@pytest.fixture(scope="module")
def rows():
    return roomy_scans(BRAINS)


@pytest.fixture(scope="module")
def clean(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return folder, build(folder, rows, **SETTINGS)


def distance_from_truth(field, row, fixed, moving):
    """The mean over the tissue of the fixed scan `row`, in mm."""
    (vectors, grid), tissue = read_field(field), row["dseg"][0] > CSF
    points = grid.world(np.argwhere(tissue))
    return np.linalg.norm(points + vectors[tissue] - fixed.carry(points, moving), axis=1).mean()


def unlikeness(found, clean):
    """Of two templates, smoothed since their grids may be offset."""
    a, b = (ndimage.gaussian_filter(image(each, on=clean.grid), 1.5) for each in (found, clean))
    return difference(a / a.sum(), b / b.sum())


def test_clean_scans_get_no_note(clean):
    assert [clean[1].prepared(n).notes for n in range(4)] == [()] * 4


@pytest.mark.parametrize("flaw", NOTES)
def test_a_build_mends_a_flaw_and_says_so(rows, clean, tmp_path, flaw):
    found = build(tmp_path, [rows[0], flaw(rows[1]), *rows[2:]], **SETTINGS)
    assert unlikeness(found, clean[1]) < 0.025
    assert volume(found) == pytest.approx(volume(clean[1]), rel=0.02)
    assert found.brain_volume(1) == pytest.approx(
        clean[1].brain_volume(1), rel=0.1 if flaw is flaws.tight else 0.03
    )
    assert [NOTES[flaw] in " ".join(found.prepared(n).notes) for n in range(4)] == [False, True, False, False]
    listed = {scan["id"]: scan for scan in report_data(tmp_path / "out")["scans"]}
    assert NOTES[flaw] in " ".join(listed["s1"]["notes"]) and listed["s1"]["repairPicture"]
    assert ("outline=off" in " ".join(listed["s1"]["notes"])) == ("outline" in found.prepared(1).repair_keys)
    assert [bool(listed[f"s{n}"]["repairs"]) for n in range(4)] == [False, True, False, False]


def test_nothing_outside_a_mask_or_under_ignore_has_any_effect(rows):
    a, b = prepared(flaws.bleeding(rows[1], 0.1)), prepared(flaws.surrounded(flaws.bleeding(rows[1], 9)))
    assert np.array_equal(a.image.numpy(), b.image.numpy())
    assert (a.first.level, a.first.offset) == (b.first.level, b.first.offset)


def test_an_ignored_region_is_made_of_the_other_scans(rows, clean, tmp_path):
    hidden = build(tmp_path, [flaws.bleeding(row) for row in rows[:2]] + rows[2:], **SETTINGS)
    assert unlikeness(hidden, clean[1]) < 0.025


def test_a_sparse_map_is_not_taken_for_spikes(rows):
    found, lesion = files(rows[0]), np.zeros(rows[0]["mask"][0].shape, "f4")
    lesion[20:23, 25:28, 20:23] = 1
    images = {"T2w": found["T2w"], "lesion": nib.Nifti1Image(lesion, found["T2w"].affine)}
    assert (read_scan(images, found["mask"]).channels["lesion"].image.data > 0).sum() == 27


def test_a_widened_mask_ends_where_the_field_of_view_cuts_the_brain(rows):
    def cut(array, grid):
        return array[:, :, 18:], grid.region((0, 0, 18), array[:, :, 18:].shape)

    partial = prepared({name: cut(*cell) for name, cell in flaws.tight(rows[1]).items()})
    widened = reconcile_pair(prepared(rows[0]), partial, PreprocessSettings(), search=True)[1].scan
    assert widened.mask.data.sum() > 1.1 * partial.mask.data.sum()
    assert (widened.image.data[:, :, 0] > 0).sum() > (partial.image.data[:, :, 0] > 0).sum() > 0


def test_a_brain_fits_an_atlas_of_heads(rows, tmp_path):
    build(tmp_path, [flaws.head(row) for row in rows[1:]], **SETTINGS)
    found = files(rows[0])
    result = atlas.register(tmp_path / "out/release", found["T2w"], tmp_path / "new", mask=found["mask"])
    labels = np.asarray(nib.load(tmp_path / "new/dseg.nii.gz").dataobj)
    assert dice(labels, rows[0]["dseg"][0]) > 0.8
    assert (result["poor_fit"], result["brain_volume_partial"]) == (False, True)


def test_a_loose_mask_is_cut_at_the_skull_where_the_reference_s_outline_falls_short(rows):
    _, brain, level, place = flaws.parts(rows[0])
    short = brain & (place[..., 1] < place[brain][:, 1].max() - 6)
    depth = ndimage.distance_transform_edt(~brain)
    for skull, expected in (0.1, brain), (0.9, short):  # without a dark skull, nothing closes the tissue in
        image = level * np.where(brain, 1.0, np.where(depth < 3, skull, 0.9))
        scan = prepared(flaws.with_image(rows[0], image) | {"mask": (depth < 4, rows[0]["T2w"][1])})
        start, goal = (
            resample(Image.of(x, rows[0]["T2w"][1]), scan.image.grid).data > 0.5 for x in (short, expected)
        )
        fit = InteriorFit.starting(Interior.of(scan), Interior.of(scan), np.eye(4))
        assert (up_to_skull(start, scan, fit) ^ goal).sum() < 0.2 * (brain & ~short).sum()


def test_a_channel_that_keeps_its_units_keeps_its_shading(rows):
    row = flaws.sloped(rows[0])
    both = reconcile_pair(
        prepared(rows[1]), prepared(row, quantitative=["T2w"]), PreprocessSettings(), search=True
    )
    channel = both[1].scan.first
    restored = channel.image.numpy()[channel.image.numpy() != 0] * channel.level + channel.offset
    assert np.sort(restored) == pytest.approx(np.sort(row["T2w"][0][row["mask"][0]]), rel=1e-4)


def test_a_head_is_known_by_its_skull_where_its_background_is_zero(rows):
    stripped = flaws.with_image(
        {"dseg": rows[0]["dseg"], "T2w": rows[0]["T2w"]}, rows[0]["T2w"][0] * rows[0]["mask"][0]
    )
    assert prepared(flaws.head(rows[0], noise=0)).is_head
    assert not prepared(stripped).is_head


@pytest.mark.parametrize("flaw", [*NOTES, flaws.bleeding])
def test_a_new_scan_is_labelled_as_its_clean_twin(rows, clean, tmp_path, flaw):
    scores = []
    for name, row in ("clean", rows[1]), ("flawed", flaw(rows[1])):
        found = files(row)
        atlas.register(
            clean[0] / "out/release",
            found["T2w"],
            tmp_path / name,
            mask=found.get("mask"),
            ignore=found.get("ignore"),
        )
        labels = np.asarray(nib.load(tmp_path / name / "dseg.nii.gz").dataobj)
        shown = flaw(rows[1])["T2w"][0] != -1  # all but the filler
        scores.append(dice(*(np.where((x > CSF) & shown, x, 0) for x in (labels, row["dseg"][0]))))
    assert scores[1] > scores[0] - 0.03


@pytest.mark.parametrize("flaw", [*NOTES, flaws.bleeding])
def test_a_pair_matches_as_its_clean_twin(rows, tmp_path, flaw):
    fixed, errors = files(rows[0]), []
    for moving in files(rows[1]), files(flaw(rows[1])):
        masks = {"fixed_mask": fixed["mask"], "moving_mask": moving.get("mask")}
        atlas.pair(fixed["T2w"], moving["T2w"], tmp_path, ignore=moving.get("ignore"), **masks)
        errors.append(distance_from_truth(tmp_path / "forward.nii.gz", rows[0], *BRAINS[:2]))
    assert errors[1] < errors[0] + 0.3  # an eighth of a voxel


def test_a_series_mends_each_of_its_visits(rows, tmp_path):
    flawed = [flaws.spiked(rows[0]), flaws.tight(rows[1]), flaws.head(rows[2]), flaws.bowl(rows[3])]
    errors, heard = [], Heard()
    for name, visits in ("clean", rows), ("flawed", flawed):
        table = write_rows(tmp_path / name, [row | {"age": 30 + n} for n, row in enumerate(visits)])
        out = atlas.time_series(table, tmp_path / name / "out", progress=heard)
        errors.append(
            [
                distance_from_truth(out / f"s{n + 1}_to_s{n}.nii.gz", rows[n], *BRAINS[n : n + 2])
                for n in range(3)
            ]
        )
    assert np.all(np.subtract(errors[1], errors[0]) < 0.3)
    assert all(NOTES[flaw] in heard.text for flaw in (flaws.spiked, flaws.tight, flaws.head, flaws.bowl))


def test_trusted_headers_keep_a_pose_that_a_search_would_correct(rows, clean, tmp_path):
    fixed, (array, grid) = files(rows[0])["T2w"], rows[0]["T2w"]
    turned = nib.Nifti1Image(array, affine.from_parts(turn(0, 0, 180)) @ grid.affine)
    for pose, sign in ("search", -1), ("headers", 1):
        assert sign * atlas.pair(fixed, turned, tmp_path, pose=pose)["affine"][0][0] > 0.5
    fits = [atlas.register(clean[0] / "out/release", turned, tmp_path / pose, pose=pose) for pose in POSES]
    assert fits[0]["similarity"] > fits[1]["similarity"] + 0.05


def test_a_clean_cohort_gives_the_same_atlas_with_every_repair_off(rows, clean, tmp_path):
    off = {f"preprocess.{key}": "off" for key in PreprocessSettings.model_fields}
    assert np.array_equal(image(build(tmp_path, rows, **SETTINGS, **off)), image(clean[1]))


def test_softer_scans_are_left_alone(rows, clean, tmp_path):
    found = build(tmp_path, [*map(flaws.soft, rows[:2]), *rows[2:]], **SETTINGS)
    assert [found.prepared(n).repairs for n in range(4)] == [()] * 4
    assert volume(found) == pytest.approx(volume(clean[1]), rel=0.02)


def test_a_hemisphere_is_partial_and_does_not_shrink_the_template(rows, clean, tmp_path):
    found = build(tmp_path, [rows[0], flaws.halved(rows[1]), *rows[2:]], **SETTINGS)
    assert volume(found) == pytest.approx(volume(clean[1]), rel=0.03)
    assert {scan["id"] for scan in report_data(tmp_path / "out")["scans"] if 0 in scan["partial"]} == {"s1"}


def test_most_masks_may_be_tight(rows, tmp_path):
    found = build(tmp_path, [rows[0], *map(flaws.tight, rows[1:])], rounds=0)
    assert [found.prepared(n).repair_keys for n in range(4)] == [[], *[["outline"]] * 3]


def test_a_mask_that_is_rich_in_fluid_still_has_its_bias_removed(rows, tmp_path):
    cohort = [rows[0], flaws.sloped(rows[1]), *map(flaws.tight, [*rows[2:], rows[0], rows[1]])]
    found = build(tmp_path, cohort, rounds=0)
    assert [found.prepared(n).repair_keys for n in range(2)] == [[], ["bias"]]


@pytest.mark.parametrize("bare_scan", [True, False])
def test_cortex_meets_cortex_where_only_one_side_has_fluid(rows, clean, tmp_path, bare_scan):
    row, release = flaws.tight(rows[1]), clean[0] / "out"
    if not bare_scan:
        row, release = rows[1], build(tmp_path, [*map(flaws.tight, rows[2:])], **SETTINGS).folder
    found, settings = files(row), {"preprocess.outline": "off"}
    result = atlas.register(release, found["T2w"], tmp_path / "new", mask=found["mask"], settings=settings)
    labels = np.asarray(nib.load(tmp_path / "new/dseg.nii.gz").dataobj)
    assert "only one has fluid" in " ".join(result["warnings"]) and not result["repairs"]
    assert dice(labels == CORTEX, row["dseg"][0] == CORTEX) > 0.75 and not labels[~row["mask"][0]].any()


def test_register_follows_the_release_unless_it_is_told_otherwise(rows, tmp_path):
    build(tmp_path, rows, rounds=1, **{"preprocess.outline": "off"})
    head, release = files(flaws.head(rows[1]))["T2w"], tmp_path / "out/release"
    left = atlas.register(release, head, tmp_path / "new")
    assert (left["repairs"], left["poor_fit"]) == ([], True) and "whole head" in " ".join(left["doubts"])
    repaired = atlas.register(release, head, tmp_path / "new", settings={"preprocess.outline": "auto"})
    assert (repaired["repairs"], repaired["doubts"]) == (["outline"], [])
    for settings, message in ({"rounds": 2}, "not a setting"), ({"preprocess.bias": "n5"}, "n4"):
        with pytest.raises(atlas.InputError, match=message):
            atlas.register(release, head, tmp_path / "new", settings=settings)


def test_pair_writes_the_scan_as_it_was_repaired(rows, tmp_path):
    fixed, moving, warped = files(rows[0]), files(flaws.sloped(rows[0])), {}
    for way in "auto", "off":
        masks = {"fixed_mask": fixed["mask"], "moving_mask": moving["mask"]}
        result = atlas.pair(fixed["T2w"], moving["T2w"], tmp_path, settings={"preprocess.bias": way}, **masks)
        assert result["repairs"] == ["bias"] * (way == "auto")
        values = [
            each.get_fdata()[rows[0]["mask"][0]]
            for each in (nib.load(tmp_path / "warped.nii.gz"), fixed["T2w"])
        ]
        warped[way] = np.corrcoef(values)[0, 1]
    assert warped["auto"] > 0.95 and warped["off"] < 0.6


def test_pair_reports_both_scans_if_they_have_one_name(rows, tmp_path):
    fixed, moving = files(flaws.spiked(rows[0])), files(rows[1])  # images in memory share their name
    masks = {"fixed_mask": fixed["mask"], "moving_mask": moving["mask"]}
    (note,) = atlas.pair(fixed["T2w"], moving["T2w"], tmp_path, **masks)["notes"]
    assert "far too bright" in note


def test_a_fixed_image_s_bias_is_not_given_to_the_moving_one(rows):
    both = reconcile_pair(
        prepared(flaws.sloped(rows[0])), prepared(rows[1]), PreprocessSettings(), search=True
    )
    assert [each.scan.repair_keys for each in both] == [["bias"], []]


@pytest.mark.parametrize(("anatomy", "expected"), [(None, "head"), ("brain", "brain")])
def test_an_atlas_of_heads_says_so_unless_the_recipe_knows_better(rows, tmp_path, anatomy, expected):
    table, heard = write_rows(tmp_path, [flaws.head(row, noise=0) for row in rows[:3]]), Heard()
    out = atlas.build(
        table, tmp_path / "out", settings={"rounds": 0, "anatomy": anatomy}, workers=1, progress=heard
    )
    assert report_data(out)["anatomy"] == expected
    for text in heard.text, (out / "release/README.md").read_text():
        assert ("show a face" in text) == (expected == "head")
