"""What all pages share. Each is one HTML file that needs no network."""

import base64
import hashlib
import math
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2

from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.norms.volumes import CENTILES, expectations
from atlas.report import pictures


def render(page: str, scripts: Sequence[str], model: Model, data: dict[str, Any], **more: Any) -> str:
    script = "\n".join(map(_asset, ("charts.js", *scripts)))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    template = environment().get_template(page)
    return template.render(
        model=model, data=data, style=_asset("page.css"), script=script, digest=digest, **more
    )


def atlas_data(model: Model) -> dict[str, Any]:
    """The units, labels and planes of an atlas."""
    grid, axes = model.grid.upright(), pictures.cut_axes(model.grid.upright())
    flat = len(grid.axes) < 3
    return {
        "unit": model.age_unit,
        "anatomy": model.anatomy,
        "size": {"name": "Area", "unit": "cm²"} if flat else {"name": "Volume", "unit": "mL"},
        "perUnit": float(100 * grid.spacing[axes[0]] if flat else 1000.0),
        "voxelSize": grid.voxel_size,
        # The viewer does not read these three. Released versions wrote them.
        "planes": axes,
        "depths": grid.shape[axes[-1]],
        "height": max(grid.shape[2 - (axis == 2)] for axis in axes),
        "labels": {
            name: [(label.name, pictures.label_colour(label.index), label.index) for label in labels]
            for name, labels in model.labels.items()
        },
        "rateColours": pictures.rate_colours(5).tolist(),
    }


def centile_charts(
    model: Model, setting: Setting | None = None, strengths: Mapping[str, float] | None = None
) -> dict[str, Any]:
    """Return curves by group, age, structure and centile: of volumes, and of each channel's `means`.

    With a `setting` there is one group. Otherwise there is the typical one, and one per covariate level.
    """
    groups = [("", "", setting or Setting.of(model.covariates))]
    for covariate in () if setting else model.covariates:
        groups += [
            (covariate.name, level, Setting.of(model.covariates, {covariate.name: level}))
            for level in covariate.levels
        ]
    ages = list(model.ages)
    if len(ages) > 1:  # norms reach half an interval beyond the first and last age
        ages = [
            max(0, ages[0] - 0.499 * (ages[1] - ages[0])),
            *ages,
            ages[-1] + 0.499 * (ages[-1] - ages[-2]),
        ]

    def curves(own: Setting, age: float, channel: str | None = None) -> list[list[float | None] | None]:
        norms = expectations(model, age, own, strengths, channel)
        return [[size and short(size) for size in norm.centiles()] if norm else None for norm in norms]

    return {
        "centiles": CENTILES,
        "ages": list(map(short, ages)),
        "groups": [
            {
                "name": name,
                "level": level,
                "curves": [curves(own, age) for age in ages],
                "means": {each: [curves(own, age, each) for age in ages] for each in model.quantitative},
            }
            for name, level, own in groups
        ],
    }


def rounded(value: float, digits: int) -> float | None:
    """None in place of NaN, which JSON cannot hold."""
    return round(value, digits) if math.isfinite(value) else None


def short(value: float) -> float:
    """Round to four significant digits, and never to −0."""
    rounded = float(f"{value:.4g}")
    return int(rounded) if rounded.is_integer() else rounded


@cache
def environment() -> jinja2.Environment:
    loader = jinja2.FunctionLoader(_asset)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {
        "separators": (",", ":"),
        "allow_nan": False,
        "default": vars,
    }
    return environment


def _asset(name: str) -> str:
    return (files("atlas.report") / "assets" / name).read_text(encoding="utf-8")
