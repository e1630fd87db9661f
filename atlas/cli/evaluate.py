"""`atlas evaluate`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from atlas.cli.options import Device, DeviceOption, WorkersOption

_HEADINGS = {
    "effective_size": "effective size",
    "deviation": "deviation (SD)",
    "entropy": "entropy (bits)",
    "sharpness": "sharpness (SD/mm)",
    "group_dice": "group Dice",
    "dice_with_next_age": "Dice with next age",
    "deformation_mm": "deformation (mm)",
    "bias_mm": "bias (mm)",
    "folded_fraction": "folded",
    "min_jacobian": "least Jacobian",
    "inverse_error_voxels": "inverse error (voxels)",
    "max_inverse_error_voxels": "worst (voxels)",
    "volume_ratio": "volume ratio",
    "path_disagreement_mm": "path disagreement (mm)",
    "shape_roughness_mm": "shape roughness (mm)",
    "intensity_roughness": "intensity roughness",
}

Row = dict[str, Any]


def evaluate(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of `atlas build`.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the measures as JSON.")] = False,
    workers: WorkersOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Measure the quality of a finished build.

    It prints sharpness, label overlap, folding and consistency by age, and the convergence by round.
    """
    from atlas.cli.progress import show_progress
    from atlas.commands.evaluate import evaluate as evaluate_build

    with show_progress() as progress:
        figures = evaluate_build(folder, workers=workers, device=device.value, progress=progress)
    if as_json:
        typer.echo(json.dumps(figures, indent=2))
    else:
        typer.echo("\n\n".join(_table(title, rows) for title, rows in _sections(figures)))


def _sections(figures: dict[str, Any]) -> Iterator[tuple[str, list[Row]]]:
    ages, summary = figures["ages"], figures["summary"]
    entries = [*ages, summary | {"age": "all"}] if len(ages) > 1 else ages

    def rows(group: str, name: str | None = None) -> list[Row]:
        return [first(entry) | (entry[group][name] if name else entry[group]) for entry in entries]

    def first(entry: Row) -> Row:
        age = entry["age"]
        return {} if age is None else {figures["age_unit"]: age if age == "all" else f"{age:g}"}

    yield "Support", [first(e) | {"scans": e["scans"], "effective_size": e["effective_size"]} for e in ages]
    for name in summary["intensity"]:
        yield f"Agreement of {name}", rows("intensity", name)
    for name in summary["labels"]:
        yield f"Agreement of {name}", rows("labels", name)
    yield "Maps to the scans", rows("maps")
    if len(ages) > 1:
        yield "Consistency over age", rows("temporal")
    if figures["rounds"]:
        yield (
            "Convergence",
            [{("bias_mm" if k == "bias" else k): v for k, v in r.items()} for r in figures["rounds"]],
        )


def _table(title: str, rows: list[Row]) -> str:
    """Format rows as right-aligned columns, each heading broken before its last word."""
    columns = []
    for name in rows[0]:
        if any(row[name] is not None for row in rows):
            above, _, below = _HEADINGS.get(name, name).rpartition(" ")
            cells = [above, below, *(_cell(row[name]) for row in rows)]
            columns.append([cell.rjust(max(map(len, cells))) for cell in cells])
    lines = ["  " + "  ".join(cells) for cells in zip(*columns, strict=True)]
    return "\n".join([title, *(line.rstrip() for line in lines if line.strip())])


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0e}" if 0 < abs(value) < 5e-4 else f"{value:.3f}"
    return "-" if value is None else str(value)
