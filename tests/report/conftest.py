import base64
import io
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright
from scipy import ndimage

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def drawn(page, canvas="#stage"):
    """The RGB pixels of a canvas, once it is painted."""
    address = page.wait_for_selector(f"{canvas}:not([aria-busy])").evaluate("canvas => canvas.toDataURL()")
    return np.array(Image.open(io.BytesIO(base64.b64decode(address.split(",")[1]))).convert("RGB"), int)


def saved(page, button):
    """The name and the RGB pixels of the file that a button saves."""
    with page.expect_download() as download:
        page.click(button)
    picture = Image.open(download.value.path(), formats=["PNG"])
    return download.value.suggested_filename, np.array(picture.convert("RGB"), int)


def point_at(page, colour, prefix=""):
    """Move the pointer deep into the stage's area of one colour, and return what the viewer says of it."""
    depths = ndimage.distance_transform_edt((drawn(page, f"#{prefix}stage") == colour).all(-1))
    y, x = np.unravel_index(depths.argmax(), depths.shape)
    page.hover(f"#{prefix}stage", position={"x": int(x), "y": int(y)})
    return page.wait_for_selector(f"#{prefix}pointed:not(:empty)").inner_text()


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert chromium, "These tests need chromium on PATH."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def visit(browser):
    """Opens a file. A script error, a request for anything else or a non-number on view fails the test."""
    page, faults, opened = browser.new_page(), [], []
    page.set_default_timeout(20_000)
    page.on("pageerror", faults.append)
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda r: r.url.startswith(("data:", *opened)) or faults.append(r.url))

    def open_file(path):
        opened.append(path.as_uri())
        page.goto(path.as_uri())
        return page

    yield open_file
    text = page.inner_text("body")
    page.close()
    assert not faults and not [word for word in ("NaN", "undefined", "Infinity", "null") if word in text]
