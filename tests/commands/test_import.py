"""`atlas import`, on the true means of the phantoms as a published atlas."""

import json
import shutil
import zipfile
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.geometry.grid import Grid
from atlas.io.images.volumes import write_image
from atlas.phantom.brain import Brain
from atlas.phantom.imaging import grid_around, render
from benchmarks.scoring import dice
from tests.release.reading import flipped, rows, voxels
from tests.release.test_tree import bids_errors

AGES = (27, 30, 33, 36)
CREDITS = {"name": "Means", "release.license": "CC0-1.0", "release.references": ["A paper"]}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def mean_brain(age):
    """Each age lies a little differently, as published templates do."""
    pose = np.eye(4)
    pose[:3, 3] = np.array([1.0, -0.7, 0.5]) * (age - 33)
    return Brain(float(age), 0.0, 0, pose)


@pytest.fixture(scope="module")
def grid():
    turn = np.array([[0.995, -0.0998, 0], [0.0998, 0.995, 0], [0, 0, 1]])
    return grid_around(mean_brain(38), (2.6, 2.8, 3.0), axes=turn / np.linalg.norm(turn, axis=0))


@pytest.fixture(scope="module")
def download(grid, tmp_path_factory):
    """A table without IDs. Its images are oblique, stored flipped, and have a bright rim outside the mask."""
    folder, lines = tmp_path_factory.mktemp("download"), ["age,T2w,mask,dseg"]
    for age in AGES:
        scan = render(mean_brain(age), grid, noise=0, bias=0)
        image = scan.images["T2w"].astype(np.float32)
        image[:2] = 2 * image.max()
        for name, values in {"T2w": image, "mask": scan.mask, "dseg": scan.labels}.items():
            write_image(path := folder / f"{age}_{name}.nii.gz", values, grid)
            flipped(path, path)
        lines.append(f"{age},{age}_T2w.nii.gz,{age}_mask.nii.gz,{age}_dseg.nii.gz")
    (folder / "templates.csv").write_text("\n".join(lines))
    (folder / "labels.tsv").write_text("index\tname\n2\tcortex\n3\twhite matter")
    (folder / "LICENSE.txt").write_text("Do as you like.")
    return folder


@pytest.fixture(scope="module")
def imported(download, tmp_path_factory):
    out = tmp_path_factory.mktemp("imported")
    return atlas.import_atlas(download / "templates.csv", out, settings=CREDITS, workers=1)


def test_an_imported_age_is_the_published_one_voxel_for_voxel(download, imported, tmp_path):
    for age in AGES:
        atlas.sample(imported, tmp_path, age=age)
        for name in ("T2w", "mask", "dseg"):
            ours, theirs = nib.load(tmp_path / f"{name}.nii.gz"), nib.load(download / f"{age}_{name}.nii.gz")
            assert np.array_equal(ours.dataobj, theirs.dataobj)
            np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-4)


def test_growth_gives_the_true_brain_between_the_published_ages(imported, grid):
    loaded = atlas.load(imported)
    truth = render(mean_brain(31.5), grid).labels
    between, before = (np.asarray(nib.as_closest_canonical(loaded.labels(a)).dataobj) for a in (31.5, 30))
    assert dice(between, truth) > max(0.85, dice(before, truth) + 0.1)


def test_it_is_a_valid_release_that_credits_its_source_and_has_no_norms(imported):
    release = imported / "release"
    assert atlas.verify(release) == [] and bids_errors(release) == []
    readme = (release / "README.md").read_text("utf-8")
    assert all(words in readme for words in ("published atlas Means", "CC0-1.0", "A paper"))
    assert "scans" not in readme.partition("## Use")[0] and "people" not in readme
    assert (release / "sourcedata/LICENSE.txt").read_text() == "Do as you like."
    assert atlas.load(release).norms().filter(like="_ml").isna().all().all()
    assert (imported / "report.html").read_text("utf-8").count("<img") == len(AGES)


def test_it_labels_and_dates_a_new_scan_but_gives_no_scores(imported, cohort, tmp_path):
    id = "phantom006"
    result = atlas.register(imported, cohort.path(id), tmp_path, mask=cohort.path(id, "mask"))
    assert dice(voxels(tmp_path / "dseg.nii.gz"), voxels(cohort.path(id, "dseg"))) > 0.75
    assert result["age"] == pytest.approx(cohort.brains[id].age, abs=1.5) and not result["poor_fit"]
    assert {(row["z"], row["mean_ml"]) for row in rows(tmp_path / "volumes.tsv")} == {("n/a", "n/a")}
    assert result["brain_volume_z"] is None and ["no norms" in w for w in result["warnings"]].count(True) == 1
    assert nib.load(tmp_path / "logjacobian.nii.gz").shape == atlas.load(imported).mask(33).shape


def test_templates_on_other_boxes_keep_their_voxels_and_probabilities_stay(download, tmp_path):
    whole = nib.load(download / "30_dseg.nii.gz")
    (box,) = ndimage.find_objects(np.sign(voxels(download / "30_dseg.nii.gz")))
    for name in ("T2w", "mask", "dseg"):
        nib.save(nib.load(download / f"30_{name}.nii.gz").slicer[box], tmp_path / f"{name}.nii")
    cortex = np.asarray(whole.dataobj) == 2
    nib.save(nib.Nifti1Image(cortex * np.uint8(204), whole.affine), tmp_path / "cortex.nii")
    table = pd.DataFrame({"age": [30, 33], "label-cortex_probseg": [tmp_path / "cortex.nii", None]})
    table = table.assign(
        **{n: [tmp_path / f"{n}.nii", download / f"33_{n}.nii.gz"] for n in ("T2w", "mask", "dseg")}
    )
    names = {"labels.dseg.names": download / "labels.tsv"}
    with pytest.warns(UserWarning, match="licence or citation is not known"):
        loaded = atlas.load(atlas.import_atlas(table, tmp_path / "out", settings=names, workers=1))
    assert np.array_equal(loaded.labels(30).dataobj, whole.dataobj)
    np.testing.assert_allclose(loaded.probability(30, "cortex").dataobj, 0.8 * cortex, atol=1e-4)


def templateflow_folder(name, home):
    """A template as TemplateFlow's client lays it out before any download: its images are empty."""
    package = Path(find_spec("templateflow").origin).parent
    with zipfile.ZipFile(package / "conf/templateflow-skel.zip") as skeleton:
        skeleton.extractall(home, [file for file in skeleton.namelist() if file.startswith(f"tpl-{name}/")])
    return home / f"tpl-{name}"


def fill(folder, cohort, ending, values, grid):
    path = folder / f"cohort-{cohort}/{folder.name}_cohort-{cohort}_{ending}.nii.gz"
    assert path.exists(), "TemplateFlow has no such file"
    write_image(path, values, grid)


def test_templateflows_neonatal_atlas_with_its_stacks_of_probabilities(tmp_path, grid):
    folder = templateflow_folder("dhcpVol", tmp_path)
    with pytest.raises(atlas.InputError, match=r"templateflow\.api\.get\('dhcpVol'\)"):
        atlas.import_atlas(folder, tmp_path / "out")
    for age in (36, 37):
        scan = render(mean_brain(age), grid)
        frames = np.stack([(scan.labels == n) * np.float32(0.9) for n in range(1, 10)], -1)
        files = {"T2w": scan.images["T2w"], "desc-brain_mask": scan.mask, "desc-tissues_dseg": scan.labels}
        for ending, values in (files | {"desc-tissues_probseg": frames}).items():
            fill(folder, age, ending, values, grid)
    result = CliRunner().invoke(app, ["import", str(folder), "--out", str(tmp_path / "out"), "--workers=1"])
    assert result.exit_code == 0 and "have not been downloaded" in result.stderr
    loaded = atlas.load(tmp_path / "out")
    assert loaded.ages == (36, 37) and np.array_equal(loaded.labels(37, "tissues").dataobj, scan.labels)
    found = loaded.probability(37, "Cortical gray matter", "tissues").dataobj
    np.testing.assert_allclose(found, frames[..., 1], atol=1e-4)
    credits = json.loads((tmp_path / "out/release/model/model.json").read_bytes())["credits"]
    assert credits["license"] == "CC-BY 4.0" and "Schuh A" in credits["authors"]
    assert "https://doi.org/10.1101/251512" in credits["references"]


def test_templateflows_ranges_of_age_resolutions_and_maps_without_a_label_map(tmp_path, grid):
    folder = templateflow_folder("MNIPediatricAsym", tmp_path)
    for cohort, age in ((1, 34), (2, 33), (6, 35)):
        scan = render(mean_brain(age), grid, channels=("T1w",))
        fill(folder, cohort, "res-1_T1w", scan.images["T1w"], grid)
        fill(
            folder,
            cohort,
            "res-2_T1w",
            scan.images["T1w"][:-1:2, :-1:2, :-1:2],
            Grid(np.array(grid.shape) // 2, grid.coarser().affine),
        )
        for name, label in (("GM", 2), ("WM", 3)):
            fill(folder, cohort, f"res-1_label-{name}_probseg", (scan.labels == label) * np.float32(1), grid)
    loaded = atlas.load(atlas.import_atlas(folder, tmp_path / "out", workers=1))
    assert loaded.ages == (6.5, 15.75) and loaded.template(6.5).shape == grid.shape
    assert np.array_equal(loaded.labels(15.75).dataobj, (scan.labels == 2) + 2 * (scan.labels == 3))
    assert set(loaded.norms().name) == {"brain", "GM", "WM"}


def test_one_template_without_an_age(download, tmp_path):
    table = pd.DataFrame({name: [download / f"33_{name}.nii.gz"] for name in ("T2w", "mask", "dseg")})
    loaded = atlas.load(atlas.import_atlas(table, tmp_path, workers=1))
    assert loaded.ages == () and np.array_equal(loaded.labels().dataobj, voxels(download / "33_dseg.nii.gz"))


def test_what_cannot_be_imported_is_named(download, imported, tmp_path):
    def refusal(second_age, second, **settings):
        table = pd.DataFrame({"age": [30, second_age], "T2w": [download / "30_T2w.nii.gz", second]})
        table["mask"] = [download / "30_mask.nii.gz", str(second).replace("T2w", "mask")]
        with pytest.raises(atlas.InputError) as raised:
            atlas.import_atlas(table, tmp_path / "out", settings=settings, workers=1)
        assert not (tmp_path / "out/release").exists()
        return str(raised.value)

    for name in ("T2w", "mask"):
        far = nib.load(download / f"33_{name}.nii.gz")
        far.affine[0, 3] += 90
        nib.save(nib.Nifti1Image(np.asarray(far.dataobj), far.affine), tmp_path / f"far_{name}.nii")
    assert "row 2, row 3 have the age 30" in refusal(30, download / "33_T2w.nii.gz")
    assert "not in one space" in refusal(33, tmp_path / "far_T2w.nii")
    assert "does not exist" in refusal(33, tmp_path / "absent_T2w.nii")
    assert "no use for rounds" in refusal(33, download / "33_T2w.nii.gz", rounds=2)
    with pytest.raises(atlas.InputError, match="`atlas import`"):
        atlas.register(download, download / "33_T2w.nii.gz", tmp_path / "out")
    with pytest.raises(atlas.InputError, match="would be replaced"):
        atlas.import_atlas((copy := shutil.copytree(imported, tmp_path / "copy")) / "release/tpl-Means", copy)


def two_ages(download, folder, column, change):
    """A table of two ages with one more column, or other maps, which `change` makes of each label map."""
    table = pd.DataFrame({"age": [30, 33]})
    for name in ("T2w", "mask", "dseg"):
        table[name] = [download / f"{age}_{name}.nii.gz" for age in table.age]
    for age, own in zip(table.age, map(nib.load, table.dseg), strict=True):
        nib.save(nib.Nifti1Image(change(age, np.asarray(own.dataobj)), own.affine), folder / f"{age}.nii")
    return table.assign(**{column: [folder / "30.nii", folder / "33.nii"]})


def test_a_sets_probabilities_share_one_scale_and_need_a_label_of_the_map(download, tmp_path):
    table = two_ages(
        download,
        tmp_path,
        "label-40_probseg",
        lambda age, own: (own == 2) * np.uint8(90 if age == 30 else 255),
    )
    loaded = atlas.load(atlas.import_atlas(table, tmp_path / "out", workers=1))
    faint = loaded.probability(30, "40", "Probabilities").get_fdata()
    assert faint.max() == pytest.approx(90 / 255, abs=1e-4)
    assert 40 not in np.asarray(loaded.labels(31).dataobj)

    edited = next((tmp_path / "out").rglob("*cohort-30_seg-Probabilities_dseg.nii.gz"))
    nib.save(nib.Nifti1Image(np.uint8(faint > 0), loaded.mask(30).affine), edited)
    with pytest.raises(atlas.InputError, match="--name SET"):
        loaded.labels(31)
    with pytest.raises(atlas.InputError, match="cannot be told from the published map"):
        atlas.label(tmp_path / "out", edited, tmp_path / "kept", name="Probabilities")


def test_labels_beyond_the_mask_can_be_corrected(download, tmp_path):
    table = two_ages(download, tmp_path, "dseg", lambda age, own: np.where(own == 0, 9, own).astype(np.uint8))
    before = atlas.load(atlas.import_atlas(table, tmp_path / "out", workers=1)).labels(30)
    labels = np.asarray(before.dataobj).copy()
    labels[tuple(np.argwhere(labels == 3)[100])] = 2
    nib.save(nib.Nifti1Image(labels, before.affine), tmp_path / "map.nii")
    maps = pd.DataFrame({"age": [30], "dseg": [tmp_path / "map.nii"]})
    loaded = atlas.load(atlas.label(tmp_path / "out", maps, tmp_path / "new", names={"9": "air"}, workers=1))
    assert (
        np.array_equal(loaded.labels(30).dataobj, labels) and loaded.probability(30, "air").get_fdata().any()
    )


def test_another_release_in_the_output_folder_is_not_replaced(download, imported, tmp_path):
    shutil.copytree(imported / "release", tmp_path / "release")
    with pytest.raises(atlas.InputError, match="`atlas import` did not write it"):
        atlas.import_atlas(download / "templates.csv", tmp_path)
    with pytest.raises(atlas.InputError, match="`atlas label` did not write it"):
        atlas.label(imported, download / "30_dseg.nii.gz", tmp_path, age=30, name="more")
    assert atlas.verify(tmp_path) == []


def test_an_import_with_exchanged_axes_is_a_space_to_build_in(download, cohort, tmp_path):
    table = pd.DataFrame({"age": [27, 36], "T2w": [tmp_path / "27.nii", tmp_path / "36.nii"]})
    for age, path in zip(table.age, table.T2w, strict=True):
        image = nib.load(download / f"{age}_T2w.nii.gz")
        brain = nib.Nifti1Image(image.get_fdata() * voxels(download / f"{age}_mask.nii.gz"), image.affine)
        nib.save(brain.as_reoriented([[1, 1], [0, 1], [2, 1]]), path)
    space = atlas.import_atlas(table, tmp_path / "space", workers=1)
    settings = {"space": space, "ages": [33], "rounds": 1}
    built = atlas.build(cohort.table, tmp_path / "built", settings=settings, workers=1)
    ours, theirs = (np.asarray(atlas.load(each).mask(33).dataobj) for each in (built, space))
    assert dice(ours, theirs) > 0.9
