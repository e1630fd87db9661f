import json
import re
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

import atlas
from atlas.analysis.quality.outliers import Misfit
from atlas.geometry.image import Image, resample
from atlas.groupwise.round import Round
from atlas.io.images.volumes import write_image
from atlas.io.text.table import read_table, write_table
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import write_cohort
from atlas.phantom.imaging import grid_around, render
from atlas.pipeline import report_writing
from atlas.pipeline.work.finished import Finished
from atlas.recipe.model import RegistrationSettings
from atlas.report import page as pages
from atlas.report import pictures
from atlas.report.convergence import Convergence
from tests.conftest import SETTINGS
from tests.report.conftest import drawn, point_at, saved

MARKUP = "</script><b id=x>x</b>&'\""


def data_of(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def ids(page):
    return page.locator("#rows b").all_text_contents()


def edited(table, change):
    """Rewrite a cohort table after `change` has altered its list of rows."""
    rows = [row.cells for row in read_table(table).rows]
    change(rows)
    write_table(table, list(rows[0]), [list(row.values()) for row in rows])
    return table


@pytest.fixture(scope="module")
def contents(built, cohort, tmp_path_factory):
    """What the pages of the shared build are made from, and the shareable page made again."""
    caught, copy = [], shutil.copytree(built, tmp_path_factory.mktemp("again") / "built")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            report_writing, "render_pages", lambda *both: caught.extend(both) or pages.render_pages(*both)
        )
        atlas.build(cohort.table, copy, settings=SETTINGS, workers=1)
    return *caught, (copy / "release/report.html").read_bytes()


def test_every_control_changes_what_is_seen(built, visit):
    page = visit(built / "report.html")
    seen = {drawn(page).tobytes()}
    for act in (
        lambda: page.fill("#age", "0"),
        lambda: page.select_option("#channel", "T1w"),
        *(lambda axis=axis: page.press(f"#slice-{axis}", "ArrowLeft") for axis in range(3)),
        lambda: page.fill("#brightness", "1"),
        lambda: page.select_option("#plane", label="coronal"),
        lambda: page.select_option("#overlay", "growth"),
        lambda: page.select_option("#overlay", "dseg"),
        lambda: page.fill("#opacity", "1"),
    ):
        act()
        seen.add(drawn(page).tobytes())
    assert len(seen) == 11
    assert page.inner_text("#age-text") == "30 weeks" and "ventricles" in page.inner_text("#legend")


def test_pointing_at_a_label_names_it(built, visit):
    page, data = visit(built / "report.html"), data_of(built / "report.html")
    page.select_option("#overlay", "dseg")
    page.fill("#opacity", "1")
    assert (
        point_at(page, next(rgb for name, rgb, _ in data["labels"]["dseg"] if name == "ventricles"))
        == "ventricles"
    )


def test_a_slice_is_that_of_the_released_template(built, visit):
    page = visit(built / "report.html")
    template = nib.load(next(built.glob("release/tpl-*/cohort-34/*_cohort-34_T2w.nii.gz"))).get_fdata()
    for axis, size in enumerate(template.shape):
        page.select_option("#plane", str(axis))
        assert page.get_attribute(f"#slice-{axis}", "max") == str(size - 1)
        page.fill(f"#slice-{axis}", str(size // 3))
        shown, slices = drawn(page)[..., 0], np.moveaxis(template, axis, 0)
        shown = np.rot90(
            shown[: round(shown.shape[1] * slices.shape[2] / slices.shape[1])], -1
        )  # less its caption
        centres = [
            ((np.arange(n) + 0.5) * m / n).astype(int)
            for n, m in zip(slices.shape[1:], shown.shape, strict=True)
        ]
        errors = [np.abs(shown[np.ix_(*centres)] - 255 * each / template.max()).mean() for each in slices]
        assert np.argmin(errors) == size // 3


def test_a_view_and_a_chart_are_saved_for_a_paper(built, visit):
    page = visit(built / "report.html")
    page.select_option("#overlay", "dseg")
    page.fill("#opacity", "1")
    name, picture = saved(page, "#save")
    assert name == "phantom-34-weeks.png" and picture.shape[1] == 2400
    assert (picture == pictures.label_colour(3)).all(-1).mean() > 0.02
    name, picture = saved(page, "#curve button")
    assert name == "Whole-brain-volume-mL.png" and picture.shape[1] > 2000
    assert 0.001 < (picture == (0x1D, 0x63, 0xC9)).all(-1).mean() < 0.1  # the median's line


def test_a_scan_s_picture_enlarges_with_its_labels(built, visit):
    page = visit(built / "report.html")
    page.click("#rows .zoom")
    assert page.inner_text("#scan-name") == ids(page)[0]
    page.fill("#scan-opacity", "1")
    assert point_at(page, pictures.label_colour(3), "scan-") == "white matter"
    height, width, _ = drawn(page, "#scan-stage").shape
    page.check("#scan-compare")
    both = drawn(page, "#scan-stage")
    assert height > 300 and len(both) / both.shape[1] == pytest.approx(2 * height / width, rel=0.02)
    assert np.median(both[len(both) // 2 :].max(0)) > 100  # the template
    page.keyboard.press("Escape")
    assert not page.is_visible("#scan-stage")


def test_only_rounds_with_the_same_settings_are_joined(contents, tmp_path, visit):
    public, private, _ = contents
    rounds = [Round(change, 0.1, 0.8) for change in (0.05, 0.012, 0.02, 0.015, 0.011, 0.008)]
    convergence = Convergence.of(rounds, RegistrationSettings().schedule(0.8), 0.01)
    (tmp_path / "a.html").write_text(
        pages.render_pages(replace(public, convergence=convergence), private)[1], "utf-8"
    )
    page = visit(tmp_path / "a.html")
    lines = page.locator("#change .line").all()
    assert [len(line.get_attribute("points").split()) for line in lines] == [1, 1, 1, 3]
    assert re.findall(r"(\d\.\d) mm", page.text_content("#change")) == ["1.6", "1.6", "0.8", "0.8"]
    assert page.inner_text("#converged").startswith("Converged: round 6 changed the templates by 0.80%")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ([0.05, 0.001], "Not converged: it stopped after round 2, and its final settings begin in round 4"),
        ([0.05, 0.01, 0.02, 0.009], "Converged: round 4"),
        ([0.05, 0.01, 0.02, 0.015], "Not shown to have converged.*only round.*rounds=6"),
        ([0.05, 0.01, 0.02, 0.015, 0.012], "Not converged.*before changed them by 1.50%.*rounds=7"),
        ([0.05, 0.01, 0.02, 0.015, 0.016], "Not converged.*no longer falls"),
    ],
)
def test_convergence_is_told_in_words(changes, words):
    rounds = [Round(change, 0.1, 0.8) for change in changes]
    assert re.match(words, Convergence.of(rounds, RegistrationSettings().schedule(1.0), 0.01).verdict)


def test_play_runs_through_the_ages_until_paused(built, visit):
    page = visit(built / "report.html")
    page.clock.install()
    page.clock.pause_at(2**32)
    page.click("#play")
    shown = []
    for _ in range(4):
        page.clock.run_for(500)
        shown.append(page.inner_text("#age-text"))
    page.click("text=Pause")
    page.clock.run_for(1500)
    assert shown == ["36 weeks", "30 weeks", "32 weeks", "34 weeks"]
    assert page.inner_text("#age-text") == "34 weeks"


def test_the_charts_show_every_scan_and_lead_to_it(built, cohort, visit):
    page = visit(built / "report.html")
    assert page.locator("#histogram .kernel").count() == 4
    assert sum(int(tip.split(": ")[1]) for tip in page.locator("#histogram .bar").all_text_contents()) == 10
    assert page.locator("#change .mark").count() == len(Finished.open(built).rounds)
    page.select_option("#structure", label="cerebellum")
    point = page.locator("#curve .point", has_text="phantom010")
    assert float(point.text_content().split()[1]) == pytest.approx(
        cohort.brains["phantom010"].volumes()[5] / 1000, rel=0.05
    )
    point.click()
    assert ids(page) == ["phantom010"]
    page.fill("#search", "")
    page.click("#more")
    assert sorted(ids(page)) == list(cohort.brains)
    assert "No check found a fault" in page.inner_text("#verdict")


def test_the_page_fits_a_phone(built, visit):
    page = visit(built / "report.html")
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_the_shared_page_works_and_tells_nothing_of_single_scans(built, contents, visit):
    public, private, again = contents
    path = built / "release" / "report.html"
    page = visit(path)
    assert page.locator("#curve .line").count() == 1 and page.locator("#histogram .bar").count() == 4
    assert not page.locator("#scans, .point").count()
    assert again == path.read_bytes() and b"phantom0" not in again and str(built.parent).encode() not in again
    nobody = pages.Private([replace(private.scans[0], id="other", age=1.0)], ["a warning"], [9.0] * 4)
    assert pages.render_pages(public, nobody)[1].encode() == again


def test_thousands_of_scans_with_markup_in_their_names(contents, tmp_path, visit):
    public, private, _ = contents
    scans = [replace(private.scans[n % 10], id=f"s{n}") for n in range(3000)]
    scans[1234] = replace(scans[1234], id=MARKUP, misfit=Misfit(9.0, (MARKUP,)))
    public = replace(public, model=public.model.model_copy(update={"name": MARKUP}))
    path = tmp_path / "report.html"
    path.write_text(pages.render_pages(public, replace(private, scans=scans, warnings=[MARKUP]))[0], "utf-8")
    page = visit(path)
    assert path.stat().st_size < 8e6 and len(ids(page)) == 5
    assert ids(page)[0] == page.inner_text("h1") == page.text_content("details li") == MARKUP
    assert not page.locator("#x").count()
    page.fill("#search", "s29")
    assert ids(page)[0] == "s29"
    page.fill("#search", data_of(path)["scans"][300]["id"])
    page.click("#rows .zoom")
    page.fill("#scan-opacity", "1")
    assert point_at(page, pictures.label_colour(3), "scan-") == "white matter"
    assert page.is_visible("#scan-fixed") and not page.is_visible("#scan-slice-0")


def test_overlays_show_the_cerebellum_outgrowing_the_ventricles(contents):
    view = contents[0].views[2]
    labels, levels = view.labels["dseg"], view.rates.levels()
    labels = resample(Image.of(labels.levels(), labels.grid), view.rates.grid, mode="nearest").numpy()
    rates = (view.rates.low + view.rates.step * levels) / 100
    before, after = Brain(32).volumes(), Brain(36).volumes()
    for value in 3, 4, 5:  # white matter, ventricles and cerebellum
        shown = rates[(labels == value) & (levels > 0)].mean()
        assert shown == pytest.approx(np.log(after[value] / before[value]) / 4, abs=0.035)


@pytest.mark.slow
def test_a_wrong_contrast_and_a_wrong_age_head_the_list(tmp_path, visit):
    made = write_cohort(tmp_path, np.linspace(28, 42, 12).round(1), voxel_size=3.0, channels=("T2w", "T1w"))

    def plant(rows):
        rows[6]["T2w"], rows[1]["age"] = rows[6]["T1w"], "40"
        for row in rows:
            del row["T1w"]

    out = atlas.build(edited(made.table, plant), tmp_path / "out", workers=1)
    page = visit(out / "report.html")
    flagged = {row.locator("b").inner_text(): row.inner_text() for row in page.locator("li.suspect").all()}
    assert set(ids(page)[:2]) == set(flagged) == {"phantom007", "phantom002"}
    assert "another sequence" in flagged["phantom007"] and "is the age right?" in flagged["phantom002"]


@pytest.mark.slow
@pytest.mark.real_data
def test_the_same_among_real_fetal_images(data, tmp_path):
    rows = [row.cells for row in read_table(data / "fetal-sba/cohort.tsv").rows]
    table = [
        [row["id"], row["age"], data / "fetal-sba" / row["T2w"], data / "fetal-sba" / row["mask"]]
        for row in rows
    ]
    image, mask = nib.load(table[8][2]), nib.load(table[8][3]).get_fdata() > 0
    values = image.get_fdata()
    table[1][1], table[8][2] = 33, tmp_path / "reversed.nii"
    nib.save(nib.Nifti1Image((1.1 * values[mask].max() - values) * mask, image.affine), table[8][2])
    write_table(tmp_path / "cohort.tsv", ["id", "age", "T2w", "mask"], table)
    out = atlas.build(tmp_path / "cohort.tsv", tmp_path / "out", settings={"resolution": 2.0}, workers=1)
    assert {scan["id"] for scan in data_of(out / "report.html")["scans"][:2]} == {table[1][0], table[8][0]}


@pytest.mark.parametrize("with_ages", [False, True])
def test_one_scan_without_labels(tmp_path, visit, with_ages):
    made = write_cohort(tmp_path, [36], with_ages=with_ages)
    table = edited(made.table, lambda rows: rows[0].pop("dseg"))
    out = atlas.build(table, tmp_path / "out", settings={"rounds": 0}, workers=1)
    page = visit(out / "report.html")
    assert ids(page) == ["phantom001"] and page.locator("#stage").is_visible()
    assert page.locator("#histogram").is_visible() == with_ages
    assert not any(page.locator(part).is_visible() for part in ("#play", "#overlay", "#convergence"))
    assert atlas.evaluate(out)["summary"]["intensity"]["T2w"]["deviation"] < 1e-3


@pytest.mark.parametrize("with_labels", [False, True])
def test_the_pages_of_a_region_show_no_whole_volume(tmp_path, visit, with_labels):
    made = write_cohort(tmp_path, [36, 36], voxel_size=3.0, with_ages=False)
    table = edited(made.table, lambda rows: with_labels or [row.pop("dseg") for row in rows])
    out = atlas.build(table, tmp_path / "out", settings={"rounds": 0, "anatomy": "region"}, workers=1)
    atlas.register(out, made.path("phantom001", "T2w"), tmp_path / "new")
    page = visit(tmp_path / "new/report.html" if with_labels else out / "report.html")
    assert (
        "Whole region" not in page.inner_text("main") and page.locator("#growth").is_visible() == with_labels
    )


def test_a_flat_atlas_shows_one_plane_and_areas(tmp_path, visit):
    ages = [30, 31, 32, 33, 34]
    for age in ages:
        scan = render(Brain(age), grid_around(Brain(age), 2.0, shape=(48, 56, 1)))
        write_image(tmp_path / f"{age}.nii", scan.images["T2w"], scan.grid)
    write_table(tmp_path / "cohort.tsv", ["id", "age", "T2w"], [[age, age, f"{age}.nii"] for age in ages])
    out = atlas.build(
        tmp_path / "cohort.tsv", tmp_path / "out", settings={"rounds": 1, "ages": [30, 34]}, workers=1
    )
    page = visit(out / "report.html")
    page.fill("#age", "1")
    assert not any(page.is_visible(part) for part in ("#plane", "#slice-0", "#slice-2"))
    assert (drawn(page) > 60).mean() > 0.25
    page.click("#rows .zoom")
    assert (drawn(page, "#scan-stage") > 60).mean() > 0.25
    area = float(re.search(r"Brain (\S+) cm²", page.inner_text("#support"))[1])
    assert area == pytest.approx(scan.mask.sum() * 0.04, rel=0.08)
    assert atlas.evaluate(out)["summary"]["maps"]["folded_fraction"] == 0
