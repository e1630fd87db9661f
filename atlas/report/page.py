"""The report of a build. Without `Private`, it says nothing of any one scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from atlas.analysis.model import Model
from atlas.analysis.quality import outliers
from atlas.analysis.scan.signs import Signs
from atlas.report import layers
from atlas.report.convergence import Convergence
from atlas.report.portrait import Portrait, ranked_pictures
from atlas.report.rendering import atlas_data, centile_charts, render, rounded, short
from atlas.report.views import TemplateView

_SCRIPTS = ["centiles.js", "slices.js", "viewer.js", "portraits.js", "scans.js", "cohort.js"]


@dataclass(frozen=True, eq=False)
class Public:
    """What may be shared. `views` and `counts` have one entry for each knot of the model."""

    model: Model
    method: str
    views: Sequence[TemplateView]
    counts: Sequence[int]  # the scans that are nearest to each knot
    convergence: Convergence


@dataclass(frozen=True)
class ScanFacts:
    id: str
    age: float
    knot: int  # the template that it was compared with
    fit: Signs
    misfit: outliers.Misfit
    doubts: Sequence[str]
    poor_fit: bool
    left_out: bool
    portrait: Portrait
    volumes: np.ndarray  # of the model's structures, in mm³
    partial: np.ndarray
    where: Mapping[str, str | float | None]
    notes: Sequence[str]
    repairs: Sequence[str]
    means: Mapping[str, np.ndarray]  # of the structures, by quantitative channel


@dataclass(frozen=True)
class Private:
    scans: Sequence[ScanFacts]
    warnings: Sequence[str]
    widths: Sequence[float]  # of the kernel at each knot


def render_pages(public: Public, private: Private) -> tuple[str, str]:
    """Render the full page, and the shareable page without anything about single scans."""
    shared = _public_data(public)
    own = shared | _private_data(public, private)
    return _render(public.model, own), _render(public.model, shared)


def _render(model: Model, data: dict[str, Any]) -> str:
    return render("page.html", _SCRIPTS, model, data, limits=outliers)


def _public_data(public: Public) -> dict[str, Any]:
    model, limit = public.model, _rate_limit(public.views)
    windows = {name: _window(public.views, name) for name in model.quantitative}
    return atlas_data(model) | {
        "method": public.method,
        "channels": list(dict.fromkeys([next(iter(model.drivers)), *model.channels])),
        "rateLimit": limit,
        "frame": layers.frame(model.grid),
        "point": list(map(short, public.views[len(public.views) // 2].centre)),
        "knots": [
            _knot(model, knot, view, limit, windows) | {"count": public.counts[knot]}
            for knot, view in enumerate(public.views)
        ],
        "charts": centile_charts(model),
        "rounds": public.convergence.rounds,
        "convergence": {key: value for key, value in vars(public.convergence).items() if key != "rounds"},
    }


def _knot(
    model: Model, index: int, view: TemplateView, limit: float | None, windows: Mapping[str, Any]
) -> dict[str, Any]:
    knot, overlays = (
        model.knots[index],
        {name: layers.named(view.labels.get(name), name) for name in model.labels},
    )
    if view.rates and limit:
        size = "volume" if len(model.grid.axes) == 3 else "area"
        title = f"Local rate of change of {size}, per {str(model.age_unit)[:-1]}"
        overlays["growth"] = layers.scale(view.rates, title, limit, "%") | {"name": "Growth rate"}
    return {
        "age": knot.age,
        "width": knot.kernel_width,
        "people": knot.effective_size,
        "shapePeople": knot.shape_effective_size,
        "channels": {name: layers.image(block, windows.get(name)) for name, block in view.channels.items()},
        "overlays": overlays,
        "volumes": _volumes(view.volumes(model)),
        "norms": [norm and (norm.mean, norm.deviation) for norm in model.norms(index)],
    }


def _private_data(public: Public, private: Private) -> dict[str, Any]:
    ranked = sorted(
        private.scans,
        key=lambda scan: (not scan.poor_fit, not scan.doubts, -scan.misfit.score, scan.fit.correlation),
    )
    pictures = ranked_pictures([scan.id for scan in ranked], [scan.portrait for scan in ranked])
    rows = [
        {
            "id": scan.id,
            "age": short(scan.age),
            "knot": scan.knot,
            "score": round(scan.misfit.score, 1),
            "suspect": bool(scan.doubts),
            "left_out": scan.left_out,
            "poor_fit": scan.poor_fit,
            "doubts": scan.doubts,
            "repairs": scan.repairs,
            "reasons": [*scan.doubts, *scan.misfit.reasons],
            "correlation": rounded(scan.fit.correlation, 2),
            "deformation": rounded(scan.fit.deformation, 2),
            "volumes": _volumes(scan.volumes),
            "partial": np.flatnonzero(scan.partial).tolist(),
            "means": {name: {"values": _volumes(values)} for name, values in scan.means.items()},
            "where": scan.where,
            "notes": scan.notes,
            **shown,
        }
        for scan, shown in zip(ranked, pictures, strict=True)
    ]
    return {
        "scans": rows,
        "warnings": list(private.warnings),
        "widths": list(private.widths),
        "thumbnails": [view.thumbnail for view in public.views],
    }


def _volumes(volumes: np.ndarray) -> list[float | None]:
    return [None if np.isnan(volume) else short(volume) for volume in volumes]


def _window(views: Sequence[TemplateView], channel: str) -> tuple[float, float] | None:
    """One range of greys for all ages, so that a change with age shows."""
    ends = [end for view in views if channel in view.channels for end in view.channels[channel].window]
    return (min(ends), max(ends)) if ends else None


def _rate_limit(views: Sequence[TemplateView]) -> float | None:
    """The end of the colour scale of growth rates; None where there is no growth to show."""
    rates = [np.zeros(0)]
    for block in filter(None, (view.rates for view in views)):
        levels = block.levels()
        rates.append(np.abs(block.low + block.step * levels[levels > 0][::7]))
    return float(f"{np.percentile(np.concatenate(rates), 98):.2g}") if sum(map(len, rates)) else None
