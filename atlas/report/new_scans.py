"""The pages of `register`: one for each scan, and an overview of a table of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting
from atlas.analysis.norms.z_scores import Score
from atlas.analysis.scan.verdict import FOREIGN
from atlas.report import layers
from atlas.report.portrait import Portrait, ranked_pictures
from atlas.report.rendering import atlas_data, centile_charts, render, short
from atlas.report.views import Z_SHOWN, ScanView

FILE = "report.html"
_SCRIPTS = ["centiles.js", "slices.js", "viewer.js", "portraits.js", "new_scans.js"]


@dataclass(frozen=True, eq=False)
class NewScan:
    id: str
    age: float  # at which it was scored
    result: dict[str, Any]
    volumes: list[Score]
    portrait: Portrait
    gravity: float  # the severity of its doubts, for sorting
    means: dict[str, list[Score]] = field(default_factory=dict)  # by quantitative channel

    @property
    def oddness(self) -> float:
        """The largest magnitude of its scores."""
        return max((abs(v.z or 0) for each in (self.volumes, *self.means.values()) for v in each), default=0)


def render_scan(model: Model, scan: NewScan, view: ScanView, setting: Setting) -> bytes:
    data = atlas_data(model) | {
        "scene": _scene(model, scan.id, view),
        "charts": centile_charts(model, setting, scan.result["refinement"]),
        "scans": [_row(model, scan)],
    }
    return render(
        "scan.html",
        _SCRIPTS,
        model,
        data,
        scan=scan,
        repair=view.portrait.repair,
        foreign=FOREIGN,
    ).encode(errors="replace")


def render_overview(
    model: Model, scans: Sequence[NewScan], folders: Mapping[str, str], problems: Sequence[str]
) -> bytes:
    ranked = sorted(scans, key=lambda scan: (-scan.gravity, -scan.oddness))
    pictures = ranked_pictures([scan.id for scan in ranked], [scan.portrait for scan in ranked])
    rows = [
        _row(model, scan) | shown | {"page": f"./{quote(folders[scan.id])}/{FILE}"}
        for scan, shown in zip(ranked, pictures, strict=True)
    ]
    strengths = [scan.result["refinement"] for scan in scans]
    commonest = max(strengths, key=strengths.count, default=None)
    data = atlas_data(model) | {"charts": centile_charts(model, None, commonest), "scans": rows}
    return render("overview.html", _SCRIPTS, model, data, problems=problems).encode(errors="replace")


def _scene(model: Model, name: str, view: ScanView) -> layers.Scene:
    scene, template = view.portrait.scene(name), layers.image(view.template)
    scene["images"] |= {key: layers.image(block) for key, block in view.channels.items()} | {
        "Template": template
    }
    if view.z:
        size = "volume" if len(model.grid.axes) == 3 else "area"
        title = f"z of local {size} for the {model.anatomy}'s size, shown beyond ±{Z_SHOWN[0]:g}"
        scene["overlays"]["z"] = layers.scale(view.z, title, Z_SHOWN[1]) | {"name": "z-map"}
    return scene | {"reference": {"image": template, "caption": "Template, deformed to match"}}


def _row(model: Model, scan: NewScan) -> dict[str, Any]:
    volumes = _columns(model, scan.volumes)
    return {
        "id": scan.id,
        "age": short(scan.age),
        "interval": scan.result["age_interval"],
        "where": scan.result["where"],
        "suspect": bool(scan.result["doubts"]),
        **{key: scan.result[key] for key in ("poor_fit", "foreign", "doubts", "repairs")},
        "correlation": scan.result["similarity"],
        "reasons": scan.result["warnings"],
        "volumes": volumes.pop("values"),
        **volumes,
        "means": {name: _columns(model, means) for name, means in scan.means.items()},
    }


def _columns(model: Model, scored: Sequence[Score]) -> dict[str, list[Any]]:
    """Volumes or means, in the order of the model's structures."""
    found = {(each.label_set, each.index): each for each in scored}
    ordered = [found.get((name, index)) for name, index, _ in model.structures]
    return {
        "values": [v and short(v.value) for v in ordered],
        "partial": [n for n, v in enumerate(ordered) if v and v.partial],
        "z": [v and v.z for v in ordered],
        "centile": [v and v.centile for v in ordered],
    }
