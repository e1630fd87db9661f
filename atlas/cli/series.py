"""`atlas series`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import Device, DeviceOption, SettingsOption


def series(
    table: Annotated[Path, typer.Argument(help="A cohort table with one row for each visit.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="The folder for the results.")],
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="muster (all pairs of visits), demons (each to the next), or growth (one template).",
        ),
    ] = "muster",
    similarity: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For muster: silncc (default) or lncc. For demons: lncc (default), ssd or rc.",
        ),
    ] = None,
    prior: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For demons, how one interval guides the next: none (default), uniform or adaptive.",
        ),
    ] = None,
    smoothness: Annotated[
        float, typer.Option(help="A factor on the smoothness penalty. Above 1, deformations are smoother.")
    ] = 1.0,
    ages: Annotated[
        list[str] | None,
        typer.Option(
            "--age",
            metavar="AGE",
            help="Interpolate an image at this age. May be repeated. Default: midway between visits.",
        ),
    ] = None,
    settings: SettingsOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Register the scans of one individual over time, and measure the change.

    It writes transforms, maps of volume change, volumes, and images between the visits.
    """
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
