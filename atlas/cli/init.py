"""`atlas init`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import SettingsOption


def init(
    cohort: Annotated[
        Path, typer.Argument(help="A cohort table, a BIDS folder, or a MIRTK construct-atlas JSON file.")
    ],
    preset: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The settings to start from: fetal, neonatal, adult, preview or dhcp-2018."
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The recipe file to write. It must not exist yet.")
    ] = Path("recipe.toml"),
    settings: SettingsOption = None,
) -> None:
    """Write a recipe for a cohort, with a comment that explains each setting."""
    from atlas.commands.init import write_recipe
    from atlas.recipe.reading import parse_settings

    path, findings = write_recipe(cohort, preset, out, parse_settings(settings))
    for finding in findings:
        typer.echo(f"{finding.severity}: {finding.message}", err=True)
    typer.echo(f"Recipe: {path}")
