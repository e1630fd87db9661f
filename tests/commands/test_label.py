"""`atlas label`, on the build of ten phantoms."""

import json
import shutil
import warnings

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.pipeline import borrowing
from atlas.registration import register as registering
from atlas.release.reader import Release
from benchmarks.scoring import dice
from tests.conftest import KNOTS
from tests.release.reading import contents, flipped, knot_file, voxels
from tests.release.test_tree import bids_errors

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WHITE_MATTER, NEW = 3, 20


def label(*args, **options):
    return atlas.label(*args, workers=1, **options)


def maps(folder, name="dseg"):
    return {age: np.asarray(atlas.load(folder).labels(age, name).dataobj) for age in KNOTS}


def like(built, values):
    return nib.Nifti1Image(values, nib.load(knot_file(built, 32, "dseg")).affine)


def with_ball(built, age=32):
    """The age's label map, with a ball of a new label deep in the white matter of one side."""
    labels = voxels(knot_file(built, age, "dseg")).copy()
    depth = ndimage.distance_transform_edt(labels == WHITE_MATTER)[: len(labels) // 2]
    offsets = np.moveaxis(np.indices(labels.shape), 0, -1) - np.unravel_index(depth.argmax(), depth.shape)
    labels[(np.linalg.norm(offsets, axis=-1) < 3) & (labels == WHITE_MATTER)] = NEW
    return labels


@pytest.fixture(scope="module")
def drawn(built, tmp_path_factory):
    """The labels of 32 weeks as a second set. The map came back cropped, reoriented and as floats."""
    folder, image = tmp_path_factory.mktemp("drawn"), nib.load(knot_file(built, 32, "dseg"))
    cropped = image.slicer[ndimage.find_objects((voxels(image.get_filename()) > 0).astype(int))[0]]
    nib.save(nib.Nifti1Image(cropped.get_fdata(dtype=np.float32) - 1e-5, cropped.affine), folder / "map.nii")
    flipped(folder / "map.nii", folder / "drawn.nii")
    before = contents(built)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(registering, "deform")
        label(built, folder / "drawn.nii", folder / "out", age=32, name="mine", names={2: "my cortex"})
    assert contents(built) == before
    return folder / "out"


def test_drawn_labels_stay_as_drawn_and_reach_every_age_as_apply_takes_them(built, drawn, tmp_path):
    ours, own = maps(drawn, "mine"), maps(built)
    assert np.array_equal(ours[32], own[32])
    for age in (30, 34, 36):
        atlas.sample(built, tmp_path / "sample", age=32, to_age=age)
        applied = atlas.apply(tmp_path / "sample", knot_file(built, 32, "dseg"), tmp_path / "a.nii", to=age)
        assert dice(ours[age], own[age]) > max(0.8, dice(voxels(applied), own[age]) - 0.01)


def test_the_result_is_a_valid_release_with_all_else_unchanged(built, drawn):
    assert atlas.verify(drawn) == [] and bids_errors(drawn / "release") == []
    old, new = contents(built / "release"), contents(drawn / "release")
    assert all(new[name] == content for name, content in old.items() if name.endswith(".nii.gz"))
    readme = new["README.md"].decode()
    assert (
        "`dseg_mine`: They were drawn on the template at 32 weeks." in readme
        and "built from 10 scans" in readme
    )
    assert any("label-MyCortex" in name for name in new)


def test_new_labels_get_the_norms_that_the_scans_own_labels_give(built, drawn, cohort):
    model = Release.open(drawn).model
    for knot in range(len(KNOTS)):  # unrefined, since the build chose its own strength
        _, *means = (norm.mean for norm in model.norms(knot, {"dseg": 0, "dseg_mine": 0}))
        own, mine = np.reshape(means, (2, -1))
        np.testing.assert_allclose(mine, own, rtol=0.2)
        assert mine[WHITE_MATTER - 1] == pytest.approx(own[WHITE_MATTER - 1], rel=0.04)
    volumes = atlas.load(drawn).register(cohort.path("phantom004"), age=32).volumes
    assert (volumes[volumes.label_set == "dseg_mine"].z.abs() < 3).all()


def test_several_maps_are_blended_and_a_label_stays_at_its_ages(built, tmp_path):
    for age, values in ((30, with_ball(built, 30)), (34, voxels(knot_file(built, 34, "dseg")))):
        nib.save(like(built, values), tmp_path / f"{age}.nii.gz")
    (tmp_path / "maps.csv").write_text("Age;file\n34;34.nii.gz\n30;30.nii.gz\n")
    found = maps(label(built / "release", tmp_path / "maps.csv", tmp_path / "out", name="two"), "two")
    assert all(np.array_equal(found[age], voxels(tmp_path / f"{age}.nii.gz")) for age in (30, 34))
    assert not (found[36] == NEW).any()
    chance = atlas.load(tmp_path / "out").probability(32, NEW, "two").get_fdata()
    assert chance.max() == pytest.approx(0.5, abs=0.02)


def test_a_correction_changes_nothing_else_at_any_age_and_can_follow_another_labelling(
    built, drawn, tmp_path
):
    before, after = maps(drawn), maps(label(drawn, like(built, with_ball(built)), tmp_path, age=32))
    assert np.array_equal(after[32], with_ball(built))
    for age in KNOTS:
        changed = after[age] != before[age]
        assert set(after[age][changed]) == {NEW} and ndimage.label(changed, np.ones((3, 3, 3)))[1] == 1
        assert 0.5 < changed.sum() / (after[32] == NEW).sum() < 2
    old, new = (
        atlas.load(each).norms().set_index(["label_set", "index", "age"]).sort_index()
        for each in (drawn, tmp_path)
    )
    touched = [("dseg", WHITE_MATTER), ("dseg", NEW)]
    assert new.drop(touched).equals(old.drop(touched[:1]))
    assert (new.p50_ml["dseg", NEW] > 0).all() and (new.p50_ml[touched[0]] < old.p50_ml[touched[0]]).all()


def test_a_cropped_correction_leaves_the_rest_and_without_the_build_has_no_norms(built, tmp_path):
    release, labels = shutil.copytree(built / "release", tmp_path / "release"), with_ball(built)
    box = ndimage.find_objects((labels == NEW).astype(int))[0]
    with pytest.warns(UserWarning, match="have no norms"):
        out = label(release, like(built, labels).slicer[box], tmp_path / "out", age="32+0")
    assert np.array_equal(maps(out)[32], labels)
    norms = atlas.load(out).norms()
    assert set(norms[norms.p50_ml.isna()]["index"]) == {WHITE_MATTER, NEW}


def test_names_that_count_from_0_are_pointed_out_before_any_work(built, tmp_path):
    (tmp_path / "names.tsv").write_text("index\tname\n0\tspot\n")
    spot = like(built, (with_ball(built) == NEW).astype(np.uint8))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="seems to count from 0"):
        label(built, spot, tmp_path / "out", age=32, name="spots", names=tmp_path / "names.tsv")
    assert not (tmp_path / "out").exists()


def test_a_map_that_was_edited_in_the_release_stops_every_command_but_label(built, cohort, tmp_path):
    copy = shutil.copytree(built / "release", tmp_path / "release")
    nib.save(like(built, with_ball(built)), edited := knot_file(tmp_path, 32, "dseg"))
    out = f"--out={tmp_path / 'out'}"
    for words in (
        ["sample", copy, "--age=35.5", out],
        ["register", copy, cohort.path("phantom001"), out],
        ["register", copy, cohort.table, out],
        ["release", copy, "--version=1", out],
        ["verify", copy],
        ["label", built, copy, out],
        ["label", copy, knot_file(built, 34, "dseg"), "--age=34", "--name=other", out],
    ):
        result = CliRunner().invoke(app, list(map(str, words)))
        assert result.exit_code == 2 and "`atlas label" in result.stderr and edited.name in result.stderr, (
            words
        )
    with pytest.raises(atlas.InputError, match="`atlas label"):
        atlas.load(copy)
    assert CliRunner().invoke(app, ["label", str(copy), str(edited), out, "--workers=1"]).exit_code == 0
    before, after = maps(built), maps(tmp_path / "out")
    assert all(set(after[age][after[age] != before[age]]) == {NEW} for age in KNOTS)


@pytest.fixture(scope="module")
def published(built, tmp_path_factory):
    """The build's templates of 32 and 34 weeks, turned and moved, as another atlas."""
    folder, move = tmp_path_factory.mktemp("published"), np.eye(4)
    move[:2, :2], move[:3, 3] = [[0.8, -0.6], [0.6, 0.8]], (30, -20, 12)
    for age in (32, 34):
        for kind in ("T2w", "dseg"):
            image = nib.load(knot_file(built, age, kind))
            nib.save(
                nib.Nifti1Image(np.asarray(image.dataobj), move @ image.affine), folder / f"{age}{kind}.nii"
            )
    (folder / "table.csv").write_text("age,T2w,dseg\n32,32T2w.nii,32dseg.nii\n34,34T2w.nii,34dseg.nii")
    credits = {"name": "Theirs", "release.license": "MIT", "release.references": ["Their paper"]}
    return atlas.import_atlas(folder / "table.csv", folder / "out", settings=credits, workers=1)


def test_labels_from_another_atlas_with_its_credit_and_the_transforms(built, published, tmp_path):
    found, own = maps(label(built, published, tmp_path, name="theirs"), "theirs"), maps(built)
    assert all(dice(found[age], own[age]) > 0.8 for age in KNOTS)
    readme = (tmp_path / "release/README.md").read_text("utf-8")
    assert "registered from Theirs (licence: MIT)" in readme and "- Their paper" in readme
    theirs, fields = atlas.load(published).labels(34), tmp_path / "transforms/age-34"
    assert dice(voxels(atlas.apply(fields, theirs, tmp_path / "in.nii", to="atlas")), own[34]) > 0.95
    back = atlas.apply(fields, knot_file(built, 34, "dseg"), tmp_path / "back.nii", to="source")
    assert dice(voxels(back), np.asarray(theirs.dataobj)) > 0.95


def test_a_template_without_an_age_takes_the_labels_of_the_age_that_it_resembles(built, tmp_path):
    (tmp_path / "one.csv").write_text(f"T2w\n{knot_file(built, 34, 'T2w')}")
    one = atlas.import_atlas(tmp_path / "one.csv", tmp_path / "one", workers=1)
    found = atlas.load(label(one, built, tmp_path / "out")).labels()
    assert dice(np.asarray(found.dataobj), maps(built)[34]) > 0.85


def test_mistakes_are_refused_before_any_work(built, published, cohort, tmp_path):
    def refusal(source, ours=built, out=tmp_path / "out", **options):
        with pytest.raises(atlas.InputError) as raised:
            label(ours, source, out, **options)
        assert not list(tmp_path.glob("out/*"))
        return str(raised.value)

    own, labels = knot_file(built, 36, "dseg"), with_ball(built)
    assert "outside the atlas, which covers 30 to 36" in refusal(own, age=40)
    assert "Say with --age" in refusal(like(built, labels))
    for name in ("dseg", "new"):
        assert "is of the template at 36 weeks, not at 30" in refusal(own, age=30, name=name)
    assert "is empty" in refusal(like(built, 0 * labels), age=32)
    assert "not drawn on this atlas" in refusal(cohort.path("phantom004", "dseg"), age=32, name="new")
    assert "lie outside the template's brain" in refusal(
        like(built, np.roll(labels, 25, 1)), age=32, name="new"
    )
    assert "would erase most" in refusal(like(built, labels * (labels == NEW)), age=32)
    assert "without any change" in refusal(own, age=36)
    assert "letters and digits" in refusal(own, age=36, name="../x")
    assert "stays as it is" in refusal(like(built, labels), age=32, out=built)
    assert "no age in common" in refusal(published, age=36)


def test_atlases_share_the_ages_within_both(built):
    model = Release.open(built).model

    def of(*ages, unit="weeks"):
        knots = [model.knots[0].model_copy(update={"age": age}) for age in ages]
        return model.model_copy(update={"knots": knots, "age_unit": unit})

    assert borrowing.shared_ages(model, of(33, 40), None) == {34: 34, 36: 36}
    assert borrowing.shared_ages(model, of(33), None) == {33: 33}
    for other in (of(37, 44), of(30, 36, unit="months")):
        with pytest.raises(atlas.InputError, match="no age in common"):
            borrowing.shared_ages(model, other, None)


@pytest.mark.parametrize("format", [1, 2, 3])
def test_a_release_of_an_earlier_format_can_be_labelled(tmp_path, format, request):
    shutil.unpack_archive(request.config.rootpath / f"tests/release/format-{format}.zip", tmp_path / "old")
    (old,) = (path.parent for path in tmp_path.glob("old/**/SHA256SUMS"))
    age = (loaded := atlas.load(old)).ages[0]
    new = label(old, loaded.mask(age), tmp_path / "new", age=age, name="brain")
    assert atlas.verify(new) == [] and np.array_equal(
        atlas.load(new).labels(age, "brain").dataobj, loaded.mask(age).dataobj
    )
    assert json.loads((new / "release/model/model.json").read_bytes())["format_version"] == format
