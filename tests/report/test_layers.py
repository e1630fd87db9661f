"""The viewer, with scenes that are made by hand."""

import numpy as np
import pytest

from atlas.geometry.grid import Grid
from atlas.report import layers, pictures, rendering
from tests.report.conftest import drawn, point_at

PAGE = """{% extends "base.html" %}{% import "parts.html" as parts %}
{% block main %}<section>{{ parts.viewer() }}</section>{% endblock %}"""
NAMES = {"left": 1, "front": 300, "top": 70_000}
# Stored as PIL, with voxels of three sizes.
GRID = Grid((21, 13, 15), [[0, 0, -2, 14], [-1, 0, 0, 10], [0, -1.5, 0, 9], [0, 0, 0, 1]])
X, Y, Z = np.moveaxis(GRID.world(np.moveaxis(np.indices(GRID.shape), 0, -1)), -1, 0)


@pytest.fixture
def show(visit, tmp_path):
    def open_scene(scene, overlay):
        labels = {"ends": [(name, pictures.label_colour(value), value) for name, value in NAMES.items()]}
        data = {"scene": scene, "labels": labels, "rateColours": pictures.rate_colours(5).tolist()}
        page = rendering.environment().from_string(PAGE)
        (tmp_path / "page.html").write_text(
            rendering.render(page, ["slices.js", "viewer.js"], None, data), "utf-8"
        )
        page = visit(tmp_path / "page.html")
        page.evaluate("overlay => createViewer().show(data.scene, { overlay })", overlay)
        if overlay:
            page.fill("#opacity", "1")
        return page

    return open_scene


def test_slices_are_upright_with_left_on_the_left(show):
    ends = np.select([X < -11, Y > 8, Z > 7], list(NAMES.values()))
    page = show(layers.scene(GRID, {}, {"ends": layers.named(layers.labelled(ends, GRID), "ends")}), "ends")
    sides = {}
    for plane in "sagittal", "coronal", "axial":
        page.select_option("#plane", label=plane)
        shown = drawn(page)
        for name, value in NAMES.items():
            if (found := np.argwhere((shown == pictures.label_colour(value)).all(-1))).size:
                down, right = found.mean(0) / shown.shape[:2]
                sides[plane, name] = (
                    "top" if down < 0.2 else "left" if right < 0.2 else right > 0.8 and "right"
                )
    assert sides == {
        ("sagittal", "front"): "right",
        ("sagittal", "top"): "top",
        ("coronal", "left"): "left",
        ("coronal", "top"): "top",
        ("axial", "left"): "left",
        ("axial", "front"): "top",
    }


def test_a_map_lies_in_its_place_with_its_value_and_a_click_leads_there(show):
    values = np.where((X == 6) & (Y == -4) & (Z == 0), -12.0, np.where(X < -10, np.nan, 0))
    values[0, 0, 0] = 30
    overlay = layers.scale(layers.signed(values, GRID), "Difference", 12, "%")
    page = show(layers.scene(GRID, {"T2w": layers.grey(X + 20, GRID)}, {"map": overlay}, (0, 0, 0)), "map")
    assert point_at(page, pictures.rate_colours(5)[0]) == "-12%" and "Difference" in page.inner_text(
        "#legend"
    )
    page.mouse.down()
    assert [page.input_value(f"#slice-{axis}") for axis in range(3)] == ["10", "6", "6"]


def test_a_volume_of_several_strips_is_unpacked_in_order(show):
    grid = Grid((150, 120, 16), np.eye(4))
    scene = layers.scene(grid, {"ramp": layers.grey(np.indices(grid.shape)[0] + 1.0, grid)}, {})
    assert len(scene["images"]["ramp"]["blocks"][0].parts) == 3
    page = show(scene, "")
    page.select_option("#plane", label="sagittal")
    for index in 10, 100, 145:
        page.fill("#slice-0", str(index))
        assert np.median(drawn(page)) == pytest.approx(255 * (index + 1) / 150, abs=2)
