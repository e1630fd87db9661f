"""A release's README, as a Markdown reader shows it."""

import tomllib
from dataclasses import replace
from html import unescape

import pytest
from markdown_it import MarkdownIt

from atlas.analysis.model import Credits
from atlas.release.reader import Release
from atlas.release.readme import imported_methods, methods_of, readme

TEXTS = [
    "<script>alert(1)</script> <b>bold</b> &amp; <!-- gone -->",
    "![x](http://example.org/x.png) [link](y) <http://example.org>",
    "T2* and T1*, _a_ `b` ~~c~~ d\\* #",
    "one\n\n## Methods\n\n    two\n===",
    "1. First",
    "- item",
    "> 32 weeks",
    "---",
]


@pytest.fixture(scope="module")
def parts(built):
    return Release.open(built).model, tomllib.loads((built / "release/model/recipe.toml").read_text())


def with_text(model, recipe, text):
    credits = Credits(description=text, authors=(text,), license=text, references=(text,))
    model = model.model_copy(update={"name": text, "credits": credits, "label_credits": {"dseg": (text,)}})
    return readme(model, recipe, imported_methods(model))


@pytest.mark.parametrize("text", TEXTS)
def test_a_users_text_stays_text(parts, text):
    plain, own = (MarkdownIt().enable("strikethrough").render(with_text(*parts, t)) for t in ("WORD", text))
    assert plain.count("WORD") == 7 and own.count("<") == plain.count("<")
    assert unescape(own) == unescape(plain).replace("WORD", " ".join(text.split()))


def test_ordinary_text_is_not_escaped(parts):
    text = "Smith & Jones (2020), GA < 32, doi:10.1/a_b, CC-BY-4.0"
    assert with_text(*parts, text).count(text) == 7


def test_the_methods_give_the_exclusions_and_the_settings_in_effect(parts):
    model, recipe = parts
    plain = methods_of(readme(model, recipe))
    assert "left out no scan" in plain and "excluded" not in plain and "selected" not in plain
    last = replace(model.schedule[-1], iterations=(7, 5, 0), bending=2, diffusion=0.5, jacobian=0)
    changes = {"left_out": 2, "excluded": 1, "selected": True, "schedule": (last,)}
    changes["preprocess"] = model.preprocess.model_copy(update={"bias": "n4", "spikes": "off"})
    text, size = methods_of(readme(model.model_copy(update=changes), recipe)), model.grid.voxel_size
    assert "left out 2 further scans" in text and "1 further scan was excluded" in text and "selected" in text
    assert f"7 iterations at {4 * size:.3g} mm and 5 iterations at {2 * size:.3g} mm" in text
    assert "penalties of 0.01, 0.2 and 0." in text and "N4" in text and "spikes" not in text
