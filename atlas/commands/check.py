"""Check the input of a build, and describe what would be built."""

from collections.abc import Mapping
from typing import Any

from atlas.commands.frames import Table, as_path
from atlas.execution.resources import available_cores
from atlas.geometry.grid import Grid
from atlas.io.cohort.bids.folder import LeftOut
from atlas.io.cohort.bids.names import kind_of
from atlas.io.cohort.model import Scan
from atlas.pipeline.planning import duration
from atlas.pipeline.planning.plan import Plan, draft_plan

FORMAT_VERSION = 1
_ORDER = ("error", "warning", "note")


def check(source: Table, *, settings: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """List every problem in the input of a build, and describe what would be built. Nothing is written.

    - `source`: A recipe (`.toml`), a cohort table, or a BIDS folder.
    - `settings`: Recipe keys to override, by their dotted names, as in `{"kernel.sigma": 1.0}`.

    Bad input does not raise an error. It is described in the returned dictionary, which is the same as `atlas
    check --json` prints:

    - `ok`: Whether the input can be built.
    - `findings`: Each has a `severity` ("error", "warning" or "note") and a `message`.
    - `left_out`: The `path`, `kind` and `reason` of each image in a BIDS folder that is not used.
    - Only if `ok` is true: the plan, with `scans`, the template `ages`, the `kernel` at each age, the `grid`,
      and the estimates `worker_memory_bytes`, `disk_bytes` and `time`, among others.
    """
    with as_path(source) as path:
        plan, findings = draft_plan(path, settings)
    findings.sort(key=lambda finding: _ORDER.index(finding.severity))
    return {
        "format_version": FORMAT_VERSION,
        "ok": plan is not None,
        "findings": [{"severity": finding.severity, "message": finding.message} for finding in findings],
        "left_out": [
            {"path": str(path), "kind": kind_of(path), "reason": finding.reason}
            for finding in findings
            if isinstance(finding, LeftOut)
            for path in finding.paths
        ],
        **(_describe(plan) if plan else {}),
    }


def _describe(plan: Plan) -> dict[str, Any]:
    cohort, kernel, cores = plan.cohort, plan.kernel, available_cores()
    ages = list(plan.knots) if plan.has_ages else []
    return {
        "name": plan.recipe.name,
        "age_unit": plan.recipe.age_unit,
        "scans": list(map(_describe_scan, cohort.scans, plan.scan_grids)),
        "channels": list(cohort.channels),
        "quantitative": plan.recipe.template.quantitative(cohort.channels),
        "label_sets": list(cohort.label_sets),
        "drivers": plan.drivers,
        "ages": ages,
        "kernel": [
            {
                "age": age,
                "sigma": round(kernel.width(age), 4),
                "effective_size": round(kernel.effective_size(age), 2),
                "shape_effective_size": round(kernel.shape_effective_size(age), 2),
            }
            for age in ages
        ],
        "grid": {"resolution": plan.resolution, "shape": list(plan.shape)},
        "worker_memory_bytes": plan.worker_memory,
        "disk_bytes": plan.disk,
        "time": {
            "core_seconds": round(plan.core_seconds * duration.slowness(), 1),
            "cores": cores,
            "seconds": round(
                duration.seconds(plan.core_seconds, cores, len(cohort.scans)) * duration.slowness()
            ),
        },
        "recipe": plan.recipe.model_dump(mode="json"),
    }


def _describe_scan(scan: Scan, grid: Grid) -> dict[str, Any]:
    return {
        "id": scan.id,
        "age": scan.age,
        "subject": scan.subject,
        "weight": scan.weight,
        "files": {column: str(path) for column, path in scan.files.items()},
        "shape": list(grid.shape),
        "spacing": grid.spacing.round(4).tolist(),
        "metadata": scan.metadata,
    }
