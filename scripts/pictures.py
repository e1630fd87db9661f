"""Draw the manual's pictures, from results on the fetal spina bifida series (Fidon et al., CC0).

Follow docs/start/fetal-atlas.md and docs/start/new-scans.md in one folder, and then run
`python -m scripts.pictures FOLDER`. It needs chromium on the PATH.
"""

import argparse
import base64
import io
import shutil
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from playwright.sync_api import Page, sync_playwright

from atlas.groupwise.template import Template, most_likely
from atlas.pipeline.work.finished import Finished
from atlas.report import pictures
from scripts.diagram import HEIGHT, TEMPLATE_AGES, WIDTH, diagram

IMAGES = Path(__file__).parents[1] / "docs/images"
AGES = (22, 24, 26, 28, 30, 32, 34)
ZOOM = 1.25
CAPTION = 30  # pixels
OFFLINE = ["--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-component-update"]


def column(template: Template) -> list[np.ndarray]:
    """RGB tiles: a sagittal slice, and an axial slice with labels over its right half."""
    x, _, z = np.rint(pictures.Extent.of(template.mask).opening).astype(int)
    grey = pictures.grey_levels(template.channels["T2w"])
    side, top = (np.repeat(np.rot90(plane)[..., None], 3, 2) for plane in (grey[x], grey[:, :, z]))
    labels = np.rot90(most_likely(template.labels["dseg"], template.grid.shape)[:, :, z])
    labels[:, : round(pictures.Extent.of(template.mask).centre[0])] = 0
    for value in np.unique(labels[labels > 0]).tolist():
        top[labels == value] = 0.55 * top[labels == value] + 0.45 * np.array(pictures.label_colour(value))
    return [side, top]


def strip(tiles: list[np.ndarray], width: int) -> np.ndarray:
    """Tiles side by side, each centred in `width` pixels, without the rows that all leave empty."""
    padded = [np.pad(tile, ((0, 0), (width, width), (0, 0))) for tile in tiles]
    start = (padded[0].shape[1] - width) // 2
    row = np.hstack([tile[:, start : start + width] for tile in padded])
    return np.pad(row[row.max((1, 2)) > 8], ((4, 4), (0, 0), (0, 0)))


def templates(columns: list[list[np.ndarray]]) -> Image.Image:
    """The README's picture: a column for each of `AGES`, above its caption."""
    width = int((columns[-1][0].max((0, 2)) > 8).sum()) + 14
    slices = Image.fromarray(np.vstack([strip(list(tiles), width) for tiles in zip(*columns, strict=True)]))
    slices = slices.resize([round(n * ZOOM) for n in slices.size], Image.Resampling.BICUBIC)
    picture = slices.crop((0, 0, slices.width, slices.height + CAPTION))
    pen, font = ImageDraw.Draw(picture), ImageFont.load_default(16)
    for n, age in enumerate(AGES):
        pen.text(((n + 0.5) * width * ZOOM, slices.height + 4), f"{age} weeks", "white", font, anchor="mt")
    return picture


def data_address(tile: np.ndarray) -> str:
    stream = io.BytesIO()
    Image.fromarray(tile).save(stream, "PNG")
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"


def screenshot(page: Page, first: str, last: str) -> Image.Image:
    """The band of the open page from the top of one element to the bottom of another."""
    top, bottom = (page.locator(selector).first.bounding_box() for selector in (first, last))
    assert top and bottom, f"the page does not show {first} or {last}"
    whole = Image.open(io.BytesIO(page.screenshot(full_page=True))).convert("RGB")
    end = min(whole.height, round(bottom["y"] + bottom["height"]) + 8)
    return whole.crop((0, max(0, round(top["y"]) - 8), whole.width, end))


def save(picture: Image.Image, name: str, method: Image.Quantize = Image.Quantize.MAXCOVERAGE) -> None:
    """With 256 colours, for a small file. The default keeps rare colours; MEDIANCUT keeps more greys."""
    picture.quantize(256, method, kmeans=3).save(IMAGES / f"{name}.png", optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.resolve()
    finished = Finished.open(folder / "sba-atlas")
    columns = {age: column(finished.template(finished.knots.index(age))) for age in AGES}
    save(templates(list(columns.values())), "fetal-atlas", Image.Quantize.MEDIANCUT)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page = browser.new_page(viewport={"width": WIDTH, "height": HEIGHT})
        page.set_content(diagram([data_address(columns[age][0]) for age in TEMPLATE_AGES]))
        save(screenshot(page, "svg", "svg"), "method")
        for name, report, first, last in [
            ("build-report", "sba-atlas", "h1", "#rows > li"),
            ("new-scan", "many/sound", "h1", "#growth"),
            ("doubt", "many/wrong-age", "h1", "#stage"),
            ("repair", "many/wrong-mask", "#repair", "#repair"),
        ]:
            page.goto((folder / report / "report.html").as_uri())
            page.wait_for_selector("#stage:not([aria-busy])")
            save(screenshot(page, first, last), name)


if __name__ == "__main__":
    main()
