"""The report as one HTML file that needs no network. Without `Private`, it says nothing of any one scan."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from atlas.analysis import misfit
from atlas.analysis.member_fit import MemberFit
from atlas.analysis.model import Knot, Model, Norm
from atlas.report import pictures
from atlas.report.views import TemplateView

MOST_THUMBNAILS = 1000  # of the scans that fit worst: about 5 MB


@dataclass(frozen=True, eq=False)
class Public:
    """What may be shared. `views` and `counts` have one entry for each knot of the model."""

    model: Model
    method: str
    views: Sequence[TemplateView]
    counts: Sequence[int]  # the scans that are nearest to each knot
    rounds: Sequence[Mapping[str, float]]


@dataclass(frozen=True)
class ScanFacts:
    id: str
    age: float
    knot: int  # the template that it was compared with
    fit: MemberFit
    misfit: misfit.Misfit
    thumbnail: str
    brain_volume: float  # mm³
    label_volumes: Mapping[str, Mapping[int, float]]


@dataclass(frozen=True)
class Private:
    scans: Sequence[ScanFacts]
    warnings: Sequence[str]
    widths: Sequence[float]  # of the kernel at each knot


def render_pages(public: Public, private: Private) -> tuple[str, str]:
    """The builder's page, and the one to share."""
    shared = _public_data(public)
    own = shared | _private_data(public, private)
    return _render(public.model, own), _render(public.model, shared)


def _render(model: Model, data: dict[str, Any]) -> str:
    script = "\n".join(map(_asset, ("charts.js", "viewer.js", "scans.js", "cohort.js")))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return _template().render(
        model=model, data=data, style=_asset("page.css"), script=script, digest=digest, limits=misfit
    )


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(_asset("page.html"))


def _asset(name: str) -> str:
    return (files("atlas.report") / "assets" / name).read_text(encoding="utf-8")


def _public_data(public: Public) -> dict[str, Any]:
    model, grid = public.model, public.model.grid
    limit, axes = _rate_limit(public.views), pictures.cut_axes(grid)
    flat = len(grid.axes) < 3
    per_unit = 100 * grid.spacing[axes[0]] if flat else 1000.0
    return {
        "method": public.method,
        "unit": model.age_unit,
        "size": {"name": "Area", "unit": "cm²"} if flat else {"name": "Volume", "unit": "mL"},
        "perUnit": float(per_unit),
        "voxelSize": grid.voxel_size,
        "planes": [(*pictures.PLANES[axis], grid.shape[int(axis == 0)]) for axis in axes],
        "depths": 1 if flat else len(pictures.DEPTHS),
        "height": max(grid.shape[2 - (axis == 2)] for axis in axes),
        "channels": list(dict.fromkeys([next(iter(model.drivers)), *model.channels])),
        "labels": {
            name: [(label.name, pictures.label_colour(label.index)) for label in labels]
            for name, labels in model.labels.items()
        },
        "rateLimit": limit and 100 * limit,
        "rateColours": pictures.rate_colours(5).tolist(),
        "knots": [
            _knot(model, knot, view, limit) | {"count": count}
            for knot, view, count in zip(model.knots, public.views, public.counts, strict=True)
        ],
        "rounds": [{name: _short(value) for name, value in facts.items()} for facts in public.rounds],
    }


def _knot(model: Model, knot: Knot, view: TemplateView, limit: float | None) -> dict[str, Any]:
    norms: list[Norm] = _structures(model, knot.brain_volume, knot.label_volumes)
    rates = None if view.rates is None or limit is None else pictures.rate_picture(view.rates, limit)
    return {
        "age": knot.age,
        "width": knot.kernel_width,
        "people": knot.effective_size,
        "channels": view.channels,
        "overlays": view.labels | {"growth": rates},
        "volumes": _volumes(model, view.brain_volume, view.label_volumes),
        "norms": [(norm.mean, norm.deviation) for norm in norms],
    }


def _private_data(public: Public, private: Private) -> dict[str, Any]:
    scans, model = private.scans, public.model
    ranked = sorted(scans, key=lambda scan: (-scan.misfit.score, scan.fit.correlation))
    rows = [
        {
            "id": scan.id,
            "age": _short(scan.age),
            "knot": scan.knot,
            "score": round(scan.misfit.score, 1),
            "suspect": scan.misfit.score >= misfit.SUSPECT,
            "reasons": scan.misfit.reasons,
            "correlation": round(scan.fit.correlation, 2),
            "deformation": _short(scan.fit.deformation),
            "volumes": _volumes(model, scan.brain_volume, scan.label_volumes),
            "thumbnail": scan.thumbnail if rank < MOST_THUMBNAILS else None,
        }
        for rank, scan in enumerate(ranked)
    ]
    return {
        "scans": rows,
        "warnings": list(private.warnings),
        "widths": list(private.widths),
        "thumbnails": [view.thumbnail for view in public.views],
    }


def _structures(model: Model, brain: Any, labels: Mapping[str, Mapping[int, Any]]) -> list[Any]:
    """The brain's value, then each label's: None if its set is missing, and 0 if only the label is."""
    return [brain] + [
        labels[name].get(label.index, 0.0) if name in labels else None
        for name in model.labels
        for label in model.labels[name]
    ]


def _volumes(model: Model, brain: float, labels: Mapping[str, Mapping[int, float]]) -> list[float | None]:
    return [volume and _short(volume) for volume in _structures(model, brain, labels)]


def _rate_limit(views: Sequence[TemplateView]) -> float | None:
    """The end of the colour scale of growth rates; None where there is no growth to show."""
    rates = [np.abs(view.rates[view.rates != 0][::7]) for view in views if view.rates is not None]
    return float(f"{np.percentile(np.concatenate(rates), 98):.2g}") if sum(map(len, rates)) else None


def _short(value: float) -> float:
    rounded = float(f"{value:.4g}")
    return int(rounded) if rounded.is_integer() else rounded
