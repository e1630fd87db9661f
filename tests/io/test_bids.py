import json

import numpy as np
import pytest

import atlas
from atlas.io.images import read_labels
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
