import json
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from typer.testing import CliRunner

import atlas
from atlas.cli.main import app
from atlas.io.images.volumes import read_labels
from atlas.pipeline.planning.plan import make_plan
from tests.io.samples import brain, messages, radius, save, tissues, write_rows


@pytest.fixture
def dhcp(tmp_path):
    sessions = {"CC1": [[100, 38.29, 1], [200, 41.0, 2]], "CC2": [[300, 39.14, "Q"]], "CC3": [[400, 40.0, 4]]}
    people = [[subject, 30.0, 1.4] for subject in sessions]
    write_rows(tmp_path / "participants.tsv", [["participant_id", "birth_age", "weight"], *people])
    drawem = np.where((radius() >= 0.8) & (radius() < 0.95), 4, tissues((3, 2))).astype(np.int16)
    for subject, rows in sessions.items():
        for session, *_ in rows:
            stem = tmp_path / f"sub-{subject}/ses-{session}/anat/sub-{subject}_ses-{session}"
            for ending in ("T2w", "desc-restore_T2w", "desc-biasfield_T2w", "space-template_T2w"):
                save(stem.with_name(f"{stem.name}_{ending}.nii.gz"), brain(session))
            for ending in ("desc-brain_mask", "desc-drawem9_dseg", "desc-drawem87_dseg"):
                save(stem.with_name(f"{stem.name}_{ending}.nii.gz"), drawem)
        table = tmp_path / f"sub-{subject}/sub-{subject}_sessions.tsv"
        write_rows(table, [["session_id", "scan_age", "radiology_score"], *rows])
    save(tmp_path / "sub-CC2/ses-300/anat/sub-CC2_ses-300_desc-restore_T1w.nii.gz", brain())
    return tmp_path


def test_dhcp(dhcp):
    plan = make_plan(dhcp)
    first = plan.cohort.scans[0]
    assert [scan.age for scan in plan.cohort.scans] == [38.29, 39.14, 40, 41]
    assert (first.id, first.weight, plan.cohort.channels) == ("sub-CC1_ses-100", 1, ("T2w", "T1w"))
    assert {column: path.name.partition("desc-")[2] for column, path in first.files.items()} == {
        "T2w": "restore_T2w.nii.gz",
        "mask": "brain_mask.nii.gz",
        "dseg": "drawem9_dseg.nii.gz",
        "dseg_drawem87": "drawem87_dseg.nii.gz",
    }
    assert np.unique(read_labels(first.labels["dseg"], first.background["dseg"])[0]).tolist() == [0, 2, 3]
    assert plan.cohort.label_names["dseg"][3] == "white matter"


def test_two_sessions_are_one_person(dhcp):
    plan = make_plan(dhcp, {"kernel.sigma": 1000})
    assert plan.kernel.effective_size(40) == pytest.approx(3, abs=1e-3)


def test_dhcp_by_score(dhcp):
    plan = make_plan(dhcp, {"select.radiology_score": "< 3"})
    assert [scan.id for scan in plan.cohort.scans] == ["sub-CC1_ses-100", "sub-CC1_ses-200"]


def test_one_sessions_table_for_all(dhcp):
    for table in dhcp.glob("sub-*/*sessions.tsv"):
        table.unlink()
    rows = [["sub-CC1", "ses-100", 37], ["sub-CC1", "ses-200", 38], ["sub-CC2", "ses-300", 39]]
    write_rows(dhcp / "sessions.tsv", [["participant_id", "session_id", "scan_age"], *rows])
    assert "(sub-CC3_ses-400): The age is missing" in messages(dhcp, "error")
    assert make_plan(dhcp, {"exclude": "sub-CC3_ses-400"}).knots == (37, 38, 39)


def test_feta(tmp_path):
    rows = [["sub-001", "Pathological", 27.9, ""], ["sub-002", "Neurotypical", 28.2, ""], ["sub-003", "", 29]]
    write_rows(tmp_path / "participants.tsv", [["participant_id", "Pathology", "Gestational age", ""], *rows])
    for subject, rec in (("sub-001", "mial"), ("sub-002", "irtk")):
        save(tmp_path / subject / "anat" / f"{subject}_rec-{rec}_T2w.nii.gz", brain())
        save(tmp_path / subject / "anat" / f"{subject}_rec-{rec}_dseg.nii.gz", tissues((4, 2)))
    assert "no image of: sub-003" in messages(tmp_path, "warning")
    cohort = make_plan(tmp_path, {"select.Pathology": "Neurotypical"}).cohort
    (scan,) = cohort.scans
    assert (scan.id, scan.age, scan.background) == ("sub-002", 28.2, {})
    assert scan.labels["dseg"].name == "sub-002_rec-irtk_dseg.nii.gz"
    assert cohort.label_names["dseg"][4] == "ventricles"


@pytest.fixture
def raw(tmp_path):
    write_rows(tmp_path / "participants.tsv", [["participant_id", "age"], ["sub-1", 24], ["sub-2", 30]])
    for name in ("sub-1_T1w", "sub-1_T2w", "sub-2_run-1_T1w", "sub-2_run-2_T1w", "sub-2_T2w"):
        save(tmp_path / name[:5] / "anat" / f"{name}.nii", brain())
    save(tmp_path / "derivatives/bet/sub-2/anat/sub-2_run-2_desc-brain_mask.nii.gz", tissues())
    return tmp_path


def test_runs_are_scans_of_one_person_and_keep_their_own_masks(raw):
    plan = make_plan(raw)
    found = [(scan.id, scan.subject, list(scan.files)) for scan in plan.cohort.scans]
    assert found == [
        ("sub-1", "sub-1", ["T1w", "T2w"]),
        ("sub-2_run-1", "sub-2", ["T1w", "T2w"]),
        ("sub-2_run-2", "sub-2", ["T1w", "T2w", "mask"]),
    ]


def test_the_age_of_bids_is_in_years_unless_stated(raw):
    assert atlas.check(raw)["age_unit"] == "years"
    assert "read in weeks" in messages(raw, "warning", {"age_unit": "weeks"})
    (raw / "participants.json").write_text(json.dumps({"age": {"Units": "months"}}))
    assert {scan["age"] for scan in atlas.check(raw, settings={"age_unit": "years"})["scans"]} == {2, 2.5}


def test_a_folder_that_is_not_bids(tmp_path):
    assert "not a BIDS folder" in messages(tmp_path, "error")


@pytest.mark.slow
def test_a_dhcp_folder_builds_without_its_background_label(dhcp, tmp_path_factory):
    out = atlas.build(dhcp, tmp_path_factory.mktemp("out"), settings={"rounds": 1, "ages": [40]}, workers=1)
    sampled = tmp_path_factory.mktemp("sampled")
    atlas.sample(out / "release", out=sampled, age=40)
    assert np.unique(read_labels(sampled / "dseg.nii.gz")[0]).tolist() == [0, 2, 3]


def checked(folder, *settings):
    """What `atlas check --json` prints for a folder that it accepts."""
    result = CliRunner().invoke(app, ["check", str(folder), "--json", *(f"--set={s}" for s in settings)])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def lay_out(root, *endings, age_column="scan_age"):
    """Two subjects of 38 and 40 weeks, each with one file for each ending."""
    for subject, age in (("sub-1", 38), ("sub-2", 40)):
        for ending in endings:
            voxels = brain() if re.search("T[12]w(_restore.*|_biasfield)?$", ending) else tissues((84, 36))
            save(root / f"{subject}/ses-a/anat/{subject}_ses-a_{ending}.nii.gz", voxels)
        write_rows(root / f"{subject}/{subject}_sessions.tsv", [["session_id", age_column], ["a", age]])


def endings(scan):
    return {
        column: path.partition("_ses-a_")[2].removesuffix(".nii.gz") for column, path in scan["files"].items()
    }


STACKS = [f"run-0{run}_{rec}T2w" for run in (1, 2) for rec in ("", "rec-phase_", "rec-mc_", "rec-mcsrphase_")]
DOWNLOADS = {  # the files that count, in the order T2w, mask, dseg, dseg_drawem87; and the others
    "derivatives/dhcp_anat_pipeline": (
        ["desc-restore_T2w", "desc-brain_mask", "desc-drawem9_dseg", "desc-drawem87_dseg"],
        ["T2w", "desc-biasfield_T2w"],
    ),
    "dhcp_anat_pipeline": (
        [
            "desc-restore_T2w",
            "desc-drawem_space-T2w_brainmask",
            "desc-drawem9_space-T2w_dseg",
            "desc-drawem87_space-T2w_dseg",
        ],
        ["T2w", "desc-bet_space-T2w_brainmask"],
    ),
    "derivatives": (
        ["T2w_restore", "brainmask_drawem", "drawem_tissue_labels", "drawem_all_labels"],
        ["T2w", "T2w_restore_brain", "T2w_biasfield", "brainmask_bet"],
    ),
    "rawdata": (["rec-SVR_T2w"], STACKS),
}


@pytest.mark.parametrize("place", DOWNLOADS)
def test_dhcp_downloads_from_their_top_or_from_inside(tmp_path, place):
    used, unused = DOWNLOADS[place]
    lay_out(tmp_path / "rawdata", "rec-SVR_T2w", *STACKS)
    lay_out(tmp_path / place, *used, *unused)
    for folder in (tmp_path, tmp_path / place):
        result = checked(folder)
        assert [(s["id"], s["age"]) for s in result["scans"]] == [("sub-1_ses-a", 38), ("sub-2_ses-a", 40)]
        columns = ["T2w", "mask", "dseg", "dseg_drawem87"]
        assert endings(result["scans"][0]) == dict(zip(columns, used, strict=False))
        listed = [path for scan in result["scans"] for path in scan["files"].values()]
        listed += [file["path"] for file in result["left_out"]]
        assert sorted(listed) == sorted(map(str, folder.rglob("*.nii.gz")))


def test_the_dhcp_structures_have_names_and_their_credit(dhcp, tmp_path):
    plan = make_plan(atlas.init(dhcp, out=tmp_path / "r.toml"))
    names = plan.cohort.label_names["dseg_drawem87"]
    assert sorted(names) == [label for label in range(1, 88) if label != 84]
    assert (names[1], names[48]) == ("Hippocampus left", "Corpus Callosum")
    (credit,) = plan.recipe.release.references
    assert "Schuh" in credit and "CC BY 4.0" in credit


@pytest.mark.parametrize("ribbon", ["desc-ribbon_dseg", "desc-ribbon_space-T2w_dseg", "ribbon"])
def test_drawem17_and_the_ribbon_are_label_sets_of_their_own(tmp_path, ribbon):
    lay_out(tmp_path, "T2w", "desc-drawem9_dseg", "desc-drawem17_dseg", ribbon)
    cohort = make_plan(tmp_path).cohort
    assert cohort.label_sets == ("dseg", "dseg_drawem17", "dseg_ribbon")
    assert cohort.scans[0].background == {"dseg": (4,)} and "dseg_drawem17" not in cohort.label_names
    assert cohort.label_names["dseg_ribbon"][42] == "right cortex"


def test_a_postnatal_age_by_session_is_added_to_the_participants_gestation(tmp_path):
    lay_out(tmp_path, "T2w", age_column="PNA_days")
    write_rows(tmp_path / "participants.tsv", [["participant_id", "GA"], ["sub-1", 27], ["sub-2", 30]])
    assert [scan["age"] for scan in checked(tmp_path)["scans"]] == pytest.approx([27 + 38 / 7, 30 + 40 / 7])


def test_what_is_left_out_is_listed_by_kind_and_reason(tmp_path):
    lay_out(tmp_path, "T2w", "desc-biasfield_T2w", "space-MNI_T2w", "desc-lesion_mask")
    save(tmp_path / "sub-1/ses-a/func/sub-1_ses-a_task-rest_bold.nii", brain())
    save(tmp_path / "derivatives/x/sub-1/ses-b/anat/sub-1_ses-b_desc-brain_mask.nii", tissues())
    assert {file["kind"]: file["reason"] for file in checked(tmp_path)["left_out"]} == {
        "desc-biasfield_T2w": "bias fields",
        "space-MNI_T2w": "in the space MNI, not the scan's own",
        "desc-lesion_mask": "not an anatomical contrast, a brain mask or a label map (dseg)",
        "task-rest_bold": "not in sub-*/[ses-*/]anat",
        "desc-brain_mask": "their session has no image",
    }
    printed = CliRunner().invoke(app, ["check", str(tmp_path)]).stderr
    assert "note: Left out (bias fields): 2 desc-biasfield_T2w" in printed
    assert "warning: Left out (their session has no image): 1 desc-brain_mask" in printed


def test_label_sets_stay_apart_and_keep_their_own_names(tmp_path):
    lay_out(tmp_path, "T2w", "seg-tissues_dseg", "atlas-regions_dseg")
    for pipeline in ("one", "two"):
        lay_out(tmp_path / "derivatives" / pipeline, "desc-auto_dseg")
    tables = {
        "seg-tissues_dseg.tsv": "left\xa0lobe",
        "derivatives/two/dseg.tsv": "b",
        "dseg.tsv": "of which set?",
    }
    for table, name in tables.items():
        write_rows(tmp_path / table, [["index", "name"], [36, name]])
    assert checked(tmp_path)["label_sets"] == ["dseg", "dseg_regions", "dseg_oneauto", "dseg_twoauto"]
    assert make_plan(tmp_path).cohort.label_names == {"dseg": {36: "left lobe"}, "dseg_twoauto": {36: "b"}}


def test_units_come_from_the_nearest_sidecar(tmp_path):
    lay_out(tmp_path, "T2w", age_column="age")
    (tmp_path / "sessions.json").write_text(json.dumps({"age": {"Units": "week"}}))
    (tmp_path / "sub-2/sub-2_sessions.json").write_text(json.dumps({"age": {"Units": "days"}}))
    ages = {scan["id"]: scan["age"] for scan in checked(tmp_path, "age_unit=days")["scans"]}
    assert ages == {"sub-1_ses-a": 266, "sub-2_ses-a": 40}


def test_a_column_may_be_spelt_differently_in_each_subjects_table(tmp_path):
    lay_out(tmp_path, "T2w")
    write_rows(tmp_path / "sub-2/sub-2_sessions.tsv", [["SESSION_ID", "Scan Age"], ["a", 280]])
    for subject, unit in ((1, "weeks"), (2, "days")):
        (tmp_path / f"sub-{subject}/sub-{subject}_sessions.json").write_text(
            json.dumps({"scan_age": {"Units": unit}})
        )
    assert [scan["age"] for scan in checked(tmp_path)["scans"]] == [38, 40]


def test_the_most_specific_age_wins(tmp_path):
    lay_out(tmp_path, "run-1_T2w", "run-2_T2w", age_column="age")
    write_rows(tmp_path / "participants.tsv", [["participant_id", "age"], ["sub-1", 1], ["sub-2", 2]])
    rows = [[f"anat/sub-1_ses-a_run-{run}_T2w.nii.gz", age] for run, age in ((2, 36), (1, 35))]
    write_rows(tmp_path / "sub-1/ses-a/sub-1_ses-a_scans.tsv", [["filename", "age"], *rows])
    assert [(scan["id"][4:], scan["age"]) for scan in checked(tmp_path)["scans"]] == [
        ("1_ses-a_run-1", 35),
        ("1_ses-a_run-2", 36),
        ("2_ses-a_run-1", 40),
        ("2_ses-a_run-2", 40),
    ]


def test_a_scans_table_that_names_the_wrong_file_still_dates_its_session(tmp_path):
    lay_out(tmp_path, "T1w", age_column="site")
    (tmp_path / "scans.json").write_text(json.dumps({"age": {"Units": "months"}}))
    for subject, age in ((1, 6), (2, 9)):
        table = tmp_path / f"sub-{subject}/ses-a/sub-{subject}_ses-a_scans.tsv"
        write_rows(table, [["filename", "age"], ["sub-1_ses-a_T1w.nii.gz", age]])
    result = checked(tmp_path)
    assert (result["age_unit"], [scan["age"] for scan in result["scans"]]) == ("months", [6, 9])
    assert "sub-2_ses-a_scans.tsv: `filename` names no file" in messages(tmp_path, "warning")


def test_no_age_at_all_gives_one_template_and_one_missing_age_is_refused(raw):
    write_rows(raw / "participants.tsv", [["participant_id", "age"], ["sub-1", "n/a"], ["sub-2", "n/a"]])
    assert checked(raw)["ages"] == []
    write_rows(raw / "participants.tsv", [["participant_id", "age"], ["sub-1", "n/a"], ["sub-2", 30]])
    assert "(sub-1): The age is missing" in messages(raw, "error")


def test_a_folder_of_two_studies_is_refused(tmp_path):
    lay_out(tmp_path / "first", "T2w")
    lay_out(tmp_path / "second", "desc-preproc_T2w")
    assert "holds several data sets" in messages(tmp_path, "error")


@pytest.mark.real_data
def test_the_published_folders(data):
    infants, stacks = checked(data / "infants"), checked(data / "stacks")
    assert (infants["age_unit"], [s["age"] for s in infants["scans"]]) == ("months", [1, 4, 6, 9, 11, 19, 23])
    assert str(infants["ages"][0]) == "0.0"  # not -0.0
    assert stacks["ages"] == [] and len(stacks["scans"]) == 3
    assert all(scan["id"] in scan["files"]["mask"] for scan in stacks["scans"])


@pytest.mark.slow
@pytest.mark.real_data
@pytest.mark.parametrize(("folder", "resolution", "templates"), [("infants", 4, 5), ("stacks", 2.5, 1)])
def test_the_published_folders_build_as_they_stand(data, tmp_path, folder, resolution, templates):
    settings = [f"--set=resolution={resolution}", "--set=rounds=1", "--workers=1"]
    result = CliRunner().invoke(app, ["build", str(data / folder), "--out", str(tmp_path), *settings])
    assert result.exit_code == 0, result.output
    assert CliRunner().invoke(app, ["verify", str(tmp_path / "release")]).exit_code == 0
    assert len(list(tmp_path.glob("release/tpl-*/**/*_T[12]w.nii.gz"))) == templates


@pytest.mark.parametrize("ending", ["desc-drawem_dseg.dlabel.nii", "desc-brain_mask.dscalar.nii"])
def test_cifti_files_are_surfaces(tmp_path, ending):
    lay_out(tmp_path, "T2w")
    cortex = nib.cifti2.BrainModelAxis.from_surface(np.arange(5), 5, "CortexLeft")
    image = nib.Cifti2Image(np.ones((1, 5), "f4"), (nib.cifti2.ScalarAxis(["a"]), cortex))
    image.to_filename(tmp_path / f"sub-1/ses-a/anat/sub-1_ses-a_{ending}")
    result = checked(tmp_path)
    assert [file["reason"] for file in result["left_out"]] == ["surfaces"]
    assert result["scans"][0]["metadata"] == {}


def fetpype(top, method="nesvor"):
    """Raw stacks and the ages at the top. The stacks' masks, denoised copies and the results lie below."""
    lay_out(top, "run-1_T2w", "run-2_T2w")
    lay_out(top / "derivatives/masks", "run-1_mask")
    lay_out(top / "derivatives/preprocessing", "run-1_desc-denoised_T2w")
    lay_out(top / f"derivatives/{method}_bounti", f"rec-{method}_T2w", f"rec-{method}_seg-bounti_dseg")
    for table in list(top.rglob("*_sessions.tsv")):
        table.unlink()
    write_rows(
        top / "participants.tsv", [["participant_id", "gestational_age"], ["sub-1", 28], ["sub-2", 31]]
    )


@pytest.mark.parametrize(
    ("method", "place"),
    [("nesvor", ""), ("svrtk", "derivatives"), ("niftymic", "derivatives/niftymic_bounti")],
)
def test_fetpype_gives_its_reconstructions_with_the_studys_ages(tmp_path, method, place):
    fetpype(tmp_path, method)
    result = checked(tmp_path / place)
    assert [(s["id"], s["age"]) for s in result["scans"]] == [("sub-1_ses-a", 28), ("sub-2_ses-a", 31)]
    assert endings(result["scans"][0]) == {
        "T2w": f"rec-{method}_T2w",
        "dseg": f"rec-{method}_seg-bounti_dseg",
    }
    assert "Left out" not in messages(tmp_path / place, "warning")
    names = make_plan(tmp_path / place).cohort.label_names["dseg"]
    assert sorted(names) == list(range(1, 20)) and (names[8], names[10]) == (
        "right lateral ventricle",
        "brainstem",
    )


def test_a_failed_reconstruction_is_named_and_its_stacks_are_no_scans(tmp_path):
    fetpype(tmp_path)
    shutil.rmtree(tmp_path / "derivatives/nesvor_bounti/sub-2")
    assert [scan["id"] for scan in checked(tmp_path)["scans"]] == ["sub-1_ses-a"]
    assert "nesvor_bounti has no image of: sub-2" in messages(tmp_path, "warning")
    (tmp_path / "participants.tsv").unlink()
    assert re.search("no reconstructed.*sub-2", messages(tmp_path, "warning"))


def test_of_two_reconstruction_pipelines_one_must_be_named(tmp_path):
    fetpype(tmp_path, "nesvor")
    fetpype(tmp_path, "svrtk")
    assert re.search("Name one of them: .*nesvor_bounti, .*svrtk_bounti", messages(tmp_path, "error"))


def test_a_derivative_with_ages_of_its_own_keeps_them(tmp_path):
    fetpype(tmp_path)
    own = tmp_path / "derivatives/nesvor_bounti"
    write_rows(own / "participants.tsv", [["participant_id", "scan_age"], ["sub-1", 40], ["sub-2", 41]])
    assert [scan["age"] for scan in checked(own)["scans"]] == [40, 41]


def test_stacks_beside_their_reconstruction_are_no_scans(tmp_path):
    lay_out(tmp_path, "run-1_T2w", "run-2_T2w", "run-1_mask", "rec-svrtk_T2w")
    assert [endings(scan) for scan in checked(tmp_path)["scans"]] == [{"T2w": "rec-svrtk_T2w"}] * 2


def test_mp2rage_is_led_by_its_uniform_image(tmp_path):
    for subject in ("sub-1", "sub-2"):
        for ending in ("inv-1_MP2RAGE", "R1map", "UNIT1"):
            save(tmp_path / subject / f"anat/{subject}_{ending}.nii", brain())
    assert checked(tmp_path)["channels"] == ["UNIT1", "R1map"]


def test_a_folder_of_unknown_suffixes_is_refused_by_naming_them(tmp_path):
    lay_out(tmp_path, "inv-1_MP2RAGE", "angio")
    error = messages(tmp_path, "error")
    assert "MP2RAGE" in error and "angio" in error and "not a BIDS folder" not in error


def test_a_diagnosis_of_none_in_a_session_overrides_the_participants(tmp_path):
    lay_out(tmp_path, "T2w")
    write_rows(tmp_path / "participants.tsv", [["participant_id", "dx"], ["sub-1", "IVH"], ["sub-2", "None"]])
    write_rows(tmp_path / "sub-1/sub-1_sessions.tsv", [["session_id", "scan_age", "dx"], ["a", 38, "none"]])
    assert [s["metadata"]["dx"] for s in checked(tmp_path, "select.dx=none")["scans"]] == ["none", "None"]
