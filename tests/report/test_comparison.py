"""The page of a comparison, in a browser."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from PIL import Image as Picture

import atlas

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_the_page_shows_the_map_the_table_and_the_methods(built, cohort, visit, tmp_path):
    groups = pd.DataFrame({"id": list(cohort.brains), "<i>arm</i>": ["<b>a</b>", "b"] * 4 + ["b", None]})
    atlas.compare(built, tmp_path, by="<i>arm</i>", table=groups, permutations=100)
    page = visit(tmp_path / "report.html")

    def coloured():
        page.wait_for_selector("#stage:not([aria-busy])")
        pixels = np.asarray(Picture.open(io.BytesIO(page.locator("#stage").screenshot())).convert("RGB"))
        return (np.ptp(pixels, axis=2) > 40).mean()

    significant = coloured()
    page.select_option("#overlay", "Effect everywhere")
    assert coloured() > significant + 0.02
    table = pd.read_csv(tmp_path / "structures.tsv", sep="\t").sort_values("p")
    assert page.locator("#table td:first-child").all_inner_texts() == table.name.tolist()
    assert f"{table.effect.iloc[0]:+.3g}" in page.inner_text("#table tr")
    before = page.locator("#stage").screenshot()
    page.click("#table button:text-is('cerebellum')")
    assert coloured() and page.locator("#stage").screenshot() != before
    methods = json.loads((tmp_path / "result.json").read_bytes())["methods"]
    assert "<b>a</b>" in methods and methods in page.inner_text("#methods")
    assert "phantom010: no value" in page.inner_text("#left-out")
