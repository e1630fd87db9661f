"""The report of a build. Without `Private`, it says nothing of any one scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from atlas.analysis.model import Model
from atlas.analysis.quality import outliers
from atlas.analysis.scan.signs import Signs
from atlas.report import pictures
from atlas.report.rendering import atlas_data, centile_charts, render, rounded, short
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
    fit: Signs
    misfit: outliers.Misfit
    doubts: Sequence[str]
    poor_fit: bool
    left_out: bool
    thumbnail: str
    volumes: np.ndarray  # of the model's structures, in mm³
    partial: np.ndarray
    where: Mapping[str, str | float | None]
    notes: Sequence[str]
    repairs: Sequence[str]
    repair_picture: str | None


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
    return render("page.html", ["viewer.js", "scans.js", "cohort.js"], model, data, limits=outliers)


def _public_data(public: Public) -> dict[str, Any]:
    model, limit = public.model, _rate_limit(public.views)
    return atlas_data(model) | {
        "method": public.method,
        "channels": list(dict.fromkeys([next(iter(model.drivers)), *model.channels])),
        "rateLimit": limit and 100 * limit,
        "knots": [
            _knot(model, knot, view, limit) | {"count": public.counts[knot]}
            for knot, view in enumerate(public.views)
        ],
        "charts": centile_charts(model),
        "rounds": [{name: short(value) for name, value in facts.items()} for facts in public.rounds],
    }


def _knot(model: Model, index: int, view: TemplateView, limit: float | None) -> dict[str, Any]:
    knot = model.knots[index]
    rates = None if view.rates is None or limit is None else pictures.rate_picture(view.rates, limit)
    return {
        "age": knot.age,
        "width": knot.kernel_width,
        "people": knot.effective_size,
        "shapePeople": knot.shape_effective_size,
        "channels": view.channels,
        "overlays": view.labels | {"growth": rates},
        "volumes": _volumes(view.volumes(model)),
        "norms": [norm and (norm.mean, norm.deviation) for norm in model.norms(index)],
    }


def _private_data(public: Public, private: Private) -> dict[str, Any]:
    ranked = sorted(
        private.scans,
        key=lambda scan: (not scan.poor_fit, not scan.doubts, -scan.misfit.score, scan.fit.correlation),
    )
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
            "repairPicture": scan.repair_picture if rank < MOST_THUMBNAILS else None,
            "reasons": [*scan.doubts, *scan.misfit.reasons],
            "correlation": rounded(scan.fit.correlation, 2),
            "deformation": rounded(scan.fit.deformation, 2),
            "volumes": _volumes(scan.volumes),
            "partial": np.flatnonzero(scan.partial).tolist(),
            "where": scan.where,
            "notes": scan.notes,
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


def _volumes(volumes: np.ndarray) -> list[float | None]:
    return [None if np.isnan(volume) else short(volume) for volume in volumes]


def _rate_limit(views: Sequence[TemplateView]) -> float | None:
    """The end of the colour scale of growth rates; None where there is no growth to show."""
    rates = [np.abs(view.rates[view.rates != 0][::7]) for view in views if view.rates is not None]
    return float(f"{np.percentile(np.concatenate(rates), 98):.2g}") if sum(map(len, rates)) else None
