"""`atlas series`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import Device, DeviceOption, SettingsOption


def series(
    table: Annotated[Path, typer.Argument(help="A cohort table with one row for each visit.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="The folder for the results.")],
    method: Annotated[str, typer.Option(metavar="NAME", help="muster, demons or growth.")] = "muster",
    similarity: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="muster: silncc (default) or lncc. demons: lncc (default), ssd or rc."
        ),
    ] = None,
    prior: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The temporal prior of demons: none (default), uniform or adaptive."
        ),
    ] = None,
    smoothness: Annotated[float, typer.Option(help="Of the deformations, relative to the default.")] = 1.0,
    ages: Annotated[
        list[str] | None,
        typer.Option(
            "--age",
            metavar="AGE",
            help="Make an image at this age. May be repeated. Default: midway between visits.",
        ),
    ] = None,
    settings: SettingsOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Register one time series: transforms, change maps, volumes and images between visits."""
    from atlas.cli.progress import show_progress
    from atlas.commands.series import time_series
    from atlas.recipe.reading import parse_settings

    with show_progress() as progress:
        folder = time_series(
            table,
            out,
            method=method,
            similarity=similarity,
            prior=prior,
            smoothness=smoothness,
            ages=ages or None,
            settings=parse_settings(settings),
            device=device.value,
            progress=progress,
        )
    typer.echo(f"Results: {folder}\nPicture: {folder / 'series.png'}")
