"""One bad scan cannot spoil an atlas."""

import numpy as np
import pytest

import atlas
from atlas.geometry import affine
from atlas.phantom.anatomy import CSF
from atlas.phantom.brain import Brain
from atlas.pipeline import alignment
from atlas.pipeline.work.finished import Finished
from atlas.release.reader import Release
from benchmarks.scoring import dice, resample_labels
from tests import flaws
from tests.release.reading import rows, voxels
from tests.shapes import turn
from tests.whole.building import build, image, report_data, roomy_scans, write_rows
from tests.whole.test_untidy import Heard

AGES = [30, 31, 32, 33, 34, 35]
SETTINGS = {"rounds": 2, "ages": [30, 32, 34]}


def oversized(row):
    larger = np.diag([2, 2, 2, 1])
    return row | {name: (row[name][0], row[name][1].moved(larger)) for name in ("T2w", "mask", "dseg")}


def scrambled(row):
    values, brain, _, _ = flaws.parts(row)
    values = values.copy()
    values[brain] = np.random.default_rng(0).permutation(values[brain])
    return flaws.with_image(row, values)


def stepped(row):
    """Each slice stands three times. That is judged only after the templates are made."""
    values = row["T2w"][0]
    return flaws.with_image(row, values[:, :, np.arange(values.shape[2]) // 3 * 3])


class Counted(Heard):
    def __init__(self):
        super().__init__()
        self.stages = []

    def advance(self, task):
        self.stages.append(task.stage)


def run(folder, cohort, **settings):
    heard = Counted()
    table = write_rows(folder, cohort)
    atlas.build(table, folder / "out", settings=SETTINGS | settings, workers=1, progress=heard)
    return Finished.open(folder / "out"), heard, {row["id"]: row for row in rows(folder / "out/scans.tsv")}


@pytest.fixture(scope="module")
def cohort():
    brains = [Brain(age, 1, n, affine.from_parts(turn(7 * n, -5, 4))) for n, age in enumerate(AGES)]
    return [
        row | {"age": b.age, "site": "x"} for b, row in zip(brains, roomy_scans(brains, 3.0), strict=True)
    ]


@pytest.fixture(scope="module")
def others(cohort, tmp_path_factory):
    """The atlas of all but the oldest."""
    return build(tmp_path_factory.mktemp("others"), cohort[:5], **SETTINGS)


@pytest.mark.parametrize("flaw", [oversized, scrambled, stepped])
def test_a_poor_fit_leaves_no_trace_but_its_name(cohort, others, tmp_path, flaw):
    found, heard, table = run(tmp_path, [*cohort[:5], flaw(cohort[5])])
    assert table["s5"]["poor_fit"] == "True", table["s5"]
    assert all(np.array_equal(image(found, knot), image(others, knot)) for knot in range(3))
    ours, theirs = (Release.open(each.folder).model for each in (found, others))
    assert ours == theirs.model_copy(update={"left_out": 1})
    assert "s5 is left out" in heard.text and "s5" not in (found.folder / "release/README.md").read_text()
    assert [row["left_out"] for row in table.values()] == ["False"] * 5 + ["True"]
    assert table["s5"]["site"] == "x" and table["s5"]["doubts"] not in ("", "n/a")
    assert [(s["id"], s["suspect"]) for s in report_data(found.folder)["scans"] if s["suspect"]] == [
        ("s5", True)
    ]
    assert (
        "Registering" not in run(tmp_path, [*cohort[:5], flaw(cohort[5])])[1].stages
    )  # a rerun repeats nothing


def test_a_scan_that_is_left_out_is_named_by_check_and_exported(cohort, tmp_path):
    found, _, _ = run(tmp_path, [oversized(cohort[0]), *cohort[1:]], ages=[31, 34])
    assert any("s0 is" in each["message"] for each in atlas.check(tmp_path / "cohort.tsv")["findings"])
    fields = atlas.export(found.folder, tmp_path / "fields", age=34, workers=1)
    labels = resample_labels(tmp_path / "s0_dseg.nii", fields / "s0_to-atlas.nii.gz")
    assert dice(labels > CSF, voxels(Release.open(found.folder).path(1, "dseg")) > CSF) > 0.93


def test_a_scan_that_fits_at_a_fresh_try_is_readmitted(cohort, tmp_path, monkeypatch):
    to_means = alignment.AffineGraph.to_means

    def upside_down(graph, frame):
        frame = to_means(graph, frame)
        for n, scan in enumerate(graph.plan.cohort.scans):
            if scan.id == "s2":
                frame.affines[n] = frame.affines[n] @ affine.from_parts(turn(180, 0, 0), 0, frame.centre)
        return frame

    monkeypatch.setattr(alignment.AffineGraph, "to_means", upside_down)
    found, heard, table = run(tmp_path, cohort)
    assert "fit at a fresh try: s2" in heard.text and len(found.cohort.scans) == 6
    assert {(row["left_out"], row["poor_fit"]) for row in table.values()} == {("False", "False")}


@pytest.mark.parametrize(
    ("bad", "settings", "words"), [([1, 4], {}, "over a fifth"), ([4], {"keep_poor_fits": True}, "is set")]
)
def test_poor_fits_are_kept_with_a_warning(cohort, tmp_path, bad, settings, words):
    flawed = [scrambled(row) if n in bad else row for n, row in enumerate(cohort)]
    found, heard, table = run(tmp_path, flawed, **settings)
    assert words in heard.text and not found.left_out
    assert [n for n, row in enumerate(table.values()) if row["poor_fit"] == "True"] == bad
