"""A wrong result is marked, and a sound one is not."""

import re

import numpy as np
import pytest
from scipy import ndimage

import atlas
from atlas.analysis.norms.z_scores import DOUBTFUL, POOR_FIT
from atlas.analysis.scan.verdict import FOREIGN
from atlas.phantom.anatomy import BRAINSTEM, CEREBELLUM, VENTRICLES
from atlas.phantom.brain import Brain
from atlas.release.reader import Release
from atlas.report.layers import Block
from tests import flaws
from tests.release.reading import rows
from tests.whole.building import build, files, report_data, roomy_scans, write_rows
from tests.whole.test_untidy import Heard


@pytest.fixture(scope="module")
def scans():
    return roomy_scans([Brain(32, 1, seed) for seed in range(9)], 2.2)


@pytest.fixture(scope="module")
def release(scans, tmp_path_factory):
    return build(tmp_path_factory.mktemp("doubts"), scans[:6], rounds=3).folder / "release"


def register(release, row, out):
    found = files(row)
    return atlas.register(release, found["T2w"], out, mask=found["mask"], ignore=found.get("ignore"))


def stretched(row, scales):
    return {name: (array, grid.moved(np.diag([*scales, 1]))) for name, (array, grid) in row.items()}


def interleaved(row):
    image = row["T2w"][0].copy()
    image[:, :, ::2] = np.roll(image[:, :, ::2], 3, 1)
    return flaws.with_image(row, image)


def thick(row):
    return {
        name: (a[:, :, ::3], g.__class__(a[:, :, ::3].shape, g.affine @ np.diag([1, 1, 3, 1])))
        for name, (a, g) in row.items()
    }


def swollen(row):
    """A part of one hemisphere is pushed outwards."""
    _, _, _, place = flaws.parts(row)
    offsets = (place - (22, 0, 8)) / row["T2w"][1].spacing
    shifts = 0.6 * offsets * np.exp(-(offsets**2).sum(-1, keepdims=True) / 11**2)
    points = np.indices(place.shape[:3]) - np.moveaxis(shifts, -1, 0)
    return {
        name: (ndimage.map_coordinates(array, points, order=int(name == "T2w")), grid)
        for name, (array, grid) in row.items()
    }


def peeled(row):
    """The mask has lost its darkest outer voxels."""
    (image, grid), mask = row["T2w"], row["mask"][0]
    outermost = mask & ~ndimage.binary_erosion(mask)
    return row | {"mask": (mask & ~(outermost & (image < np.median(image[outermost]))), grid)}


def test_clean_scans_have_no_doubt(release, scans, tmp_path):
    for row in scans[6:]:
        result = register(release, row, tmp_path)
        assert (result["doubts"], result["repairs"], result["poor_fit"]) == ([], [], False)
    assert not any(scan["suspect"] for scan in report_data(release.parent)["scans"])


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        (flaws.slid, "from one slice to the next"),
        (interleaved, "even and odd slices"),
        (thick, "too thick"),
        (flaws.banded, "can explain"),
        (flaws.striped, "stripes"),
        (lambda row: flaws.with_image(row, ndimage.gaussian_filter(row["T2w"][0], 0.7)), "more blurred"),
        (swollen, "on the other side"),
        (peeled, "edge of its mask"),
        (lambda row: flaws.noisy(row, 0.3), "Its noise"),
        (lambda row: flaws.with_image(row, ndimage.gaussian_filter(row["T2w"][0], 1.5)), "more blurred"),
        (lambda row: stretched(row, (1, 1, 1.7)), "as stretched"),
        (lambda row: stretched(row, (1.3, 1.3, 1.3)), "usual volume"),
    ],
)
def test_a_flaw_that_cannot_be_repaired_is_named(release, scans, tmp_path, flaw, words):
    result = register(release, flaw(scans[6]), tmp_path)
    assert words in " ".join(result["doubts"])
    assert result["warnings"][: len(result["doubts"])] == result["doubts"]


def voxels(layer):
    block = Block(**layer["blocks"][0])
    return block.grid.world(np.argwhere(block.levels()))


def outlined(folder, words):
    """What a scan's page outlines for a doubt, and where it opens, about the centre of its labels."""
    scene = report_data(folder)["scene"]
    (mark,) = (mark for doubt, mark in scene["marks"].items() if words in doubt)
    centre = voxels(scene["overlays"]["dseg"]).mean(0)
    return voxels(mark) - centre, mark["point"] - centre


def test_the_page_shows_where_slices_jump_and_a_side_is_swollen(release, scans, tmp_path):
    register(release, flaws.slid(scans[6]), tmp_path)
    points, opening = outlined(tmp_path, "from one slice to the next")
    assert points.std(0)[2] < 0.3 * points.std(0)[0] and abs(points.mean(0)[2]) < 4 and abs(opening[2]) < 6
    register(release, swollen(scans[6]), tmp_path)
    points, opening = outlined(tmp_path, "on the other side")
    assert np.linalg.norm(points[points[:, 0] > 0].mean(0) - (22, 0, 8)) < 8
    assert np.linalg.norm([abs(opening[0]) - 22, opening[1], opening[2] - 8]) < 12


def test_another_site_s_scan_is_foreign_and_keeps_its_scores(release, scans, tmp_path):
    like = register(release, scans[6], tmp_path)
    assert not like["foreign"] and FOREIGN not in like["warnings"]
    result = register(release, flaws.noisy(flaws.soft(scans[6]), 0.08), tmp_path)
    assert (result["foreign"], result["doubts"]) == (True, []) and result["brain_volume_z"] is not None
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert FOREIGN in result["warnings"] and 'id="foreign"' in page and "note good" not in page


def test_a_doubt_quotes_the_correlation_of_the_result(release, scans, tmp_path):
    result = register(release, flaws.noisy(scans[6], 1.0), tmp_path)
    quoted = re.search(r"local correlation (\S+)\)", " ".join(result["doubts"]))[1]
    assert float(quoted) == pytest.approx(result["similarity"], abs=0.006)


def test_a_repair_that_leaves_a_bad_fit_is_doubted(release, scans, tmp_path):
    loose = flaws.loose(scans[6])
    assert register(release, loose, tmp_path)["doubts"] == []
    result = register(release, flaws.noisy(loose, 0.3), tmp_path)
    assert "outline" in result["repairs"] and "it still fits badly" in " ".join(result["doubts"])


def test_a_poor_fit_has_no_scores(release, scans, tmp_path):
    result = register(release, flaws.noisy(scans[6], 1.0), tmp_path)
    assert result["poor_fit"] and result["brain_volume_z"] is None
    assert {(row["z"], row["note"]) for row in rows(tmp_path / "volumes.tsv")} == {("n/a", POOR_FIT)}
    assert not (tmp_path / "logjacobian_z.nii.gz").exists()


def test_an_unmarked_lesion_costs_only_the_scores_that_it_touches(release, scans, tmp_path):
    marked = flaws.bleeding(scans[6], 0.3)
    result = register(release, {name: cell for name, cell in marked.items() if name != "ignore"}, tmp_path)
    assert "can explain" in " ".join(result["doubts"]) and not result["poor_fit"]
    notes = {int(row["index"]): row["note"] for row in rows(tmp_path / "volumes.tsv")[1:]}
    touched = np.unique(marked["dseg"][0][ndimage.binary_dilation(marked["ignore"][0], iterations=3)])
    assert {index for index, note in notes.items() if note == DOUBTFUL} <= set(touched)
    assert DOUBTFUL in notes.values() and notes[CEREBELLUM] == "n/a"
    assert register(release, marked, tmp_path)["doubts"] == []


def test_a_structure_that_is_partly_fluid_is_named_and_loses_its_score(release, scans, tmp_path):
    image, labels = scans[6]["T2w"][0], scans[6]["dseg"][0]
    thinned = np.where(labels == BRAINSTEM, 0.7 * image + 0.3 * np.median(image[labels == VENTRICLES]), image)
    result = register(release, flaws.with_image(scans[6], thinned), tmp_path)
    assert f"label {BRAINSTEM}, it looks partly like fluid" in " ".join(result["doubts"])
    notes = {int(row["index"]): row["note"] for row in rows(tmp_path / "volumes.tsv")[1:]}
    assert (notes[BRAINSTEM], notes[VENTRICLES]) == (DOUBTFUL, "n/a")
    truth = flaws.parts(scans[6])[3][labels == BRAINSTEM].mean(0)
    assert np.linalg.norm(outlined(tmp_path, "like fluid")[0].mean(0) - truth) < 5


def test_a_build_doubts_its_members_by_the_same_checks(scans, tmp_path):
    build(tmp_path, [*scans[:5], flaws.slid(scans[5])], rounds=2)
    first, *others = report_data(tmp_path / "out")["scans"]
    assert (
        first["id"] == "s5" and first["suspect"] and "from one slice to the next" in " ".join(first["doubts"])
    )
    assert not any(scan["doubts"] for scan in others)


def test_empty_ignore_masks_change_no_norm(release, scans, tmp_path):
    rows = [row | {"ignore": (np.zeros_like(row["mask"][0]), row["mask"][1])} for row in scans[:6]]
    ours, theirs = (Release.open(path).model for path in (build(tmp_path, rows, rounds=3).folder, release))
    assert ours.refinement_fit and (ours.knots, ours.usual) == (theirs.knots, theirs.usual)


def test_a_scan_is_scored_against_norms_of_its_own_refinement(release, scans, tmp_path):
    model, means = Release.open(release).model, {}
    for row in scans[6], flaws.noisy(scans[6], 0.3):
        strength = register(release, row, tmp_path)["refinement"]["dseg"]
        means[strength] = float(rows(tmp_path / "volumes.tsv")[2]["mean_ml"])
    (knot,) = model.knots
    stored = {model.refinement["dseg"]: knot.label_volumes, 3: knot.strongest_volumes}
    assert means == pytest.approx(
        {key: table["dseg"][2].mean / 1000 for key, table in stored.items()}, rel=1e-3
    )
    assert len(set(means.values())) == 2


def test_a_table_has_its_worst_scan_first_and_resumes(release, scans, tmp_path):
    table = write_rows(tmp_path, [scans[6], flaws.slid(scans[7]), scans[8]])
    out, heard = tmp_path / "out", Heard()
    first = atlas.register(release, table, out, workers=1)
    assert [result["id"] for result in first] == ["s0", "s1", "s2"]
    worst, *others = rows(out / "results.tsv")
    assert worst["id"] == report_data(out)["scans"][0]["id"] == "s1" and "slice" in worst["doubts"]
    assert not any(row["doubts"].strip() not in ("", "n/a") for row in others)

    def stamps():
        return [(out / id / "result.json").stat().st_mtime_ns for id in ("s0", "s1", "s2")]

    before, tables = stamps(), (out / "volumes.tsv").read_bytes()
    (out / "s0/dseg.nii.gz").unlink()
    assert atlas.register(release, table, out, workers=1, progress=heard) == first
    assert [a != b for a, b in zip(before, stamps(), strict=True)] == [True, False, False]
    assert "2 of 3" in heard.text and (out / "volumes.tsv").read_bytes() == tables

    before = stamps()
    write_rows(tmp_path, [scans[6], scans[7], scans[8]])
    assert not any(result["doubts"] for result in atlas.register(release, table, out, workers=1))
    assert [a != b for a, b in zip(before, stamps(), strict=True)] == [False, True, False]


@pytest.mark.slow
def test_a_label_that_only_some_ages_have_leaves_its_neighbour_sound_scores(tmp_path):
    deep, white, ages = 6, 3, np.linspace(29, 36, 22)

    def cohort(ages, seed):
        found = roomy_scans([Brain(age, 1, seed + n) for n, age in enumerate(ages)], 2.8)
        for age, row in zip(ages, found, strict=True):
            labels, grid = row["dseg"]
            row |= {"age": age, "dseg": (np.where((labels == deep) & (age > 32.5), white, labels), grid)}
        return found

    release = build(tmp_path / "atlas", cohort(ages, 0), rounds=2, ages=[*range(29, 37)]).folder
    atlas.register(
        release,
        write_rows(tmp_path, cohort([31, 31.5, 32, 33, 33.5, 34, 36], 50)),
        tmp_path / "new",
        workers=1,
    )
    volumes = rows(tmp_path / "new/volumes.tsv")
    scores = {index: [row["z"] for row in volumes if row["index"] == str(index)] for index in (deep, white)}
    assert [z != "n/a" for z in scores[deep]] == [True] * 3 + [False] * 4
    assert np.sqrt(np.mean(np.array(scores[white], float) ** 2)) < 1.5


def test_ids_that_differ_only_in_case_get_folders_of_their_own(release, scans, tmp_path):
    table = write_rows(tmp_path, scans[6:8])
    table.write_text(table.read_text().replace("s0\t", "A\t").replace("s1\t", "a\t"))
    atlas.register(release, table, tmp_path / "out", workers=1)
    assert len({row["folder"].lower() for row in rows(tmp_path / "out/results.tsv")}) == 2
