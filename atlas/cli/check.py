"""`atlas check`."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any

import typer

from atlas.cli.options import SettingsOption, SourceArgument
from atlas.errors import InputError


def check(
    source: SourceArgument,
    settings: SettingsOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings and the plan as JSON.")] = False,
) -> None:
    """List every problem in the input, and show what would be built.

    It also estimates the time, memory and disk space of the build. Nothing is written.
    """
    from atlas.commands.check import check as check_source
    from atlas.recipe.reading import parse_settings

    result = check_source(source, settings=parse_settings(settings))
    if as_json:
        typer.echo(json.dumps(result, indent=2))
    elif result["ok"]:
        typer.echo("\n".join(_plan_lines(result)))
    for finding in result["findings"]:
        if finding["severity"] != "error" and not as_json:
            typer.echo(f"{finding['severity']}: {finding['message']}", err=True)
    if not result["ok"]:
        raise InputError(*(f["message"] for f in result["findings"] if f["severity"] == "error"))


def _plan_lines(plan: dict[str, Any]) -> Iterator[str]:
    scans, age = plan["scans"], f"age ({plan['age_unit']})"
    yield from _aligned(["scan", age, "voxels", "spacing (mm)", "files"], map(_scan_cells, scans))
    if plan["kernel"]:
        rows = (
            [
                f"{k['age']:g}",
                f"{k['sigma']:.2f}",
                f"{k['effective_size']:.1f}",
                f"{k['shape_effective_size']:.1f}",
            ]
            for k in plan["kernel"]
        )
        yield from _aligned([age, "kernel width", "effective sample size", "for shape"], rows)
    yield f"Scans:      {len(scans)}, registered by {', '.join(plan['drivers'])}"
    yield f"Templates:  {len(plan['ages']) or 1}, of {', '.join(plan['channels'] + plan['label_sets'])}"
    kept = plan["quantitative"]
    kinds = {"rescaled": [name for name in plan["channels"] if name not in kept], "in its own units": kept}
    yield f"Channels:   {'; '.join(f'{name} {kind}' for kind, names in kinds.items() for name in names)}"
    yield f"Grid:       {plan['grid']['resolution']:g} mm, about {_sides(plan['grid']['shape'])} voxels"
    yield f"Memory:     about {plan['worker_memory_bytes'] / 1e9:.1f} GB per worker"
    yield f"Disk:       about {max(plan['disk_bytes'] / 1e9, 0.1):.1f} GB"
    seconds, cores = plan["time"]["seconds"], plan["time"]["cores"]
    yield f"Time:       about {_duration(seconds)} on {cores} core{'s' * (cores > 1)}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} hours"


def _scan_cells(scan: dict[str, Any]) -> list[str]:
    age = "n/a" if scan["age"] is None else f"{round(scan['age'], 3):g}"
    return [scan["id"], age, _sides(scan["shape"]), _sides(scan["spacing"]), ", ".join(scan["files"])]


def _sides(values: Sequence[float]) -> str:
    return "×".join(f"{value:.4g}" for value in values)


def _aligned(header: list[str], rows: Iterable[list[str]]) -> list[str]:
    table = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table] + [""]
