"""The pages of `register`: one for each scan, and an overview of a table of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.norms.z_scores import Volume
from atlas.analysis.scan.verdict import FOREIGN
from atlas.report.rendering import atlas_data, centile_charts, render, short
from atlas.report.views import Z_SHOWN, ScanView

FILE = "report.html"


@dataclass(frozen=True, eq=False)
class NewScan:
    id: str
    age: float  # at which it was scored
    result: dict[str, Any]
    volumes: list[Volume]
    thumbnail: str
    gravity: float  # the severity of its doubts, for sorting
    means: dict[str, list[Volume]] = field(default_factory=dict)  # by quantitative channel


def render_scan(model: Model, scan: NewScan, view: ScanView, setting: Setting) -> bytes:
    data = atlas_data(model) | {
        "channels": list(view.channels),
        "knots": [{"channels": view.channels, "overlays": view.overlays}],
        "zShown": Z_SHOWN if "z" in view.overlays else None,
        "charts": centile_charts(model, setting, scan.result["refinement"]),
        "scans": [_row(model, scan)],
    }
    return render(
        "scan.html",
        ["viewer.js", "new_scans.js"],
        model,
        data,
        scan=scan,
        repair=view.repair,
        foreign=FOREIGN,
    ).encode(errors="replace")


def render_overview(
    model: Model, scans: Sequence[NewScan], folders: Mapping[str, str], problems: Sequence[str]
) -> bytes:
    rows = [
        _row(model, scan) | {"thumbnail": scan.thumbnail, "page": f"./{quote(folders[scan.id])}/{FILE}"}
        for scan in sorted(
            scans, key=lambda scan: (-scan.gravity, -max((abs(v.z or 0) for v in scan.volumes), default=0))
        )
    ]
    strengths = [scan.result["refinement"] for scan in scans]
    commonest = max(strengths, key=strengths.count, default=None)
    data = atlas_data(model) | {"charts": centile_charts(model, None, commonest), "scans": rows}
    return render("overview.html", ["new_scans.js"], model, data, problems=problems).encode(errors="replace")


def _row(model: Model, scan: NewScan) -> dict[str, Any]:
    found = {(volume.label_set, volume.index): volume for volume in scan.volumes}
    volumes = [found.get((name, index)) for name, index, _ in model.structures]
    return {
        "id": scan.id,
        "age": short(scan.age),
        "interval": scan.result["age_interval"],
        "where": scan.result["where"],
        "suspect": bool(scan.result["doubts"]),
        **{key: scan.result[key] for key in ("poor_fit", "foreign", "doubts", "repairs")},
        "correlation": scan.result["similarity"],
        "reasons": scan.result["warnings"],
        "volumes": [v and short(v.size) for v in volumes],
        "partial": [n for n, v in enumerate(volumes) if v and v.partial],
        "z": [v and v.z for v in volumes],
        "centile": [v and v.centile for v in volumes],
    }
