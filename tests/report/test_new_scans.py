import pytest

import atlas
from atlas.io.text.table import write_table
from tests.release.reading import rows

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
        seen.add(page.locator("#stage").screenshot())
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
    page.click("#rows a")
    assert page.inner_text("h1") == MARKUP and "Check the age" in page.inner_text("header")
    page.close()
