import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import atlas
from atlas.io.text.table import write_table
from tests.release.reading import rows
from tests.report.conftest import drawn

MARKUP = "<b id=x>#%x</b>"


@pytest.fixture(scope="module")
def out(built, cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    cells = [[MARKUP, 36, cohort.path("phantom001")], ["plain", 34, cohort.path("phantom007")]]
    write_table(folder / "new.tsv", ["id", "age", "T2w"], cells)
    atlas.register(built, folder / "new.tsv", folder)
    return folder


def test_a_scan_s_page_shows_its_labels_scores_and_centiles(out, visit):
    page, seen = visit(out / "plain/report.html"), set()
    for overlay in ("", "dseg", "z"):
        page.select_option("#overlay", overlay)
        seen.add(drawn(page).tobytes())
    assert len(seen) >= 2 and "shown beyond ±2" in page.inner_text("#legend")
    truth = next(row for row in rows(out / "plain/volumes.tsv") if row["name"] == "cerebellum")
    row = page.locator("#table tr", has_text="cerebellum")
    _, volume, centile, z = row.inner_text().replace("−", "-").split()
    assert [float(volume), float(centile), float(z)] == pytest.approx(
        [float(truth[key]) for key in ("volume_ml", "centile", "z")], abs=0.06
    )
    row.click()
    assert "cerebellum" in page.text_content("#curve .title") and page.locator("#curve .band").count() == 2
    page.set_viewport_size({"width": 380, "height": 700})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 380")


def test_the_overview_puts_the_oddest_first_and_leads_to_it(out, browser):
    page = browser.new_page()
    page.goto((out / "report.html").as_uri())
    assert page.locator("#rows a").all_text_contents() == [MARKUP, "plain"]
    assert page.locator("#curve .point").count() == 2 and not page.locator("#x").count()
    page.click("#rows li:has-text('plain') .zoom")
    assert page.inner_text("#scan-name") == "plain" and "cerebellum" in page.inner_text("#scan-legend")
    assert len(drawn(page, "#scan-stage")) > 300
    page.click("#scan-close")
    page.click("#rows a")
    assert page.inner_text("h1") == MARKUP and "Check the age" in page.inner_text("header")
    page.close()


def test_a_doubt_is_outlined_where_it_lies(built, cohort, tmp_path, visit):
    scan = nib.load(cohort.path("phantom007"))
    values, brain = scan.get_fdata(), nib.load(cohort.path("phantom007", "dseg")).get_fdata() > 0
    place = nib.affines.apply_affine(scan.affine, np.moveaxis(np.indices(scan.shape), 0, -1))
    lesion = brain & (np.linalg.norm(place - place[brain].mean(0) - (-15, 10, 10), axis=-1) < 19)
    values[lesion] = 0.3 * np.median(values[brain])
    nib.save(nib.Nifti1Image(values, scan.affine), tmp_path / "a.nii")
    atlas.register(built, tmp_path / "a.nii", tmp_path / "out", age=34)
    page = visit(tmp_path / "out/report.html")
    shown = drawn(page)
    within = ndimage.binary_fill_holes(shown[..., 0] - shown[..., 1] > 60)
    page.locator("#doubts li", has_text="far brighter or darker").get_by_text("Hide outline").click()
    plain = drawn(page)
    assert not np.diff(plain[30:-40, 30:-30, :2]).clip(max=0).any()
    dark = ndimage.binary_opening((plain[..., 0] > 35) & (plain[..., 0] < 65), iterations=6)
    assert 2 * (within & dark).sum() / (within.sum() + dark.sum()) > 0.7


def test_means_are_shown_against_their_norms(cohort, tmp_path, visit):
    settings = {"ages": [31, 35], "rounds": 1, "template.normalisation": {"T1w": "none"}}
    out = atlas.build(cohort.table, tmp_path / "out", settings=settings, workers=1)
    cells = [["new", 34, cohort.path("phantom007"), cohort.path("phantom007", "T1w")]]
    write_table(tmp_path / "new.tsv", ["id", "age", "T2w", "T1w"], cells)
    atlas.register(out, tmp_path / "new.tsv", tmp_path)
    truth = next(row for row in rows(tmp_path / "new/means.tsv") if row["name"] == "white matter")
    page = visit(tmp_path / "new/report.html")
    page.select_option("#channel", "T1w")
    row = page.locator("#means-T1w tr", has_text="white matter")
    *_, mean, _, z = row.inner_text().replace("−", "-").split()
    assert float(mean) == pytest.approx(float(truth["mean"]), rel=0.006)
    assert float(z) == pytest.approx(float(truth["z"]), abs=0.06)
    row.click()
    assert page.text_content("#curve .title") == "white matter: mean T1w"
    point, band = (page.locator(f"#curve .{kind}").first.bounding_box() for kind in ("point", "band"))
    assert band["y"] < point["y"] < band["y"] + band["height"] and band["height"] > 50
    page = visit(out / "report.html")
    page.select_option("#structure", label="white matter")
    page.select_option("#measure", "T1w")
    member = page.locator("#curve .point", has_text="phantom007").text_content()
    assert float(member.split()[1]) == pytest.approx(float(mean), rel=0.03)
