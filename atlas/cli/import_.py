"""`atlas import`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import Device, DeviceOption, WorkersOption


def import_(
    source: Annotated[
        Path, typer.Argument(help="A table with one template in each row, or a tpl- folder of TemplateFlow.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the atlas (release/) and its report.html.")
    ],
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Set a recipe key such as name, release.license or exclude. May be repeated.",
        ),
    ] = None,
    workers: WorkersOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Make a release of a published atlas.

    Its templates, labels and space stay as they are, and only the growth between its ages is estimated.
    """
    from atlas.cli.progress import show_progress
    from atlas.commands.import_atlas import import_atlas
    from atlas.recipe.reading import parse_settings

    with show_progress() as progress:
        folder = import_atlas(
            source,
            out,
            settings=parse_settings(settings),
            workers=workers,
            device=device.value,
            progress=progress,
        )
    typer.echo(f"Atlas:  {folder / 'release'}\nReport: {folder / 'report.html'}")
