"""`atlas build`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import (
    Device,
    DeviceOption,
    SchedulerOption,
    SettingsOption,
    SourceArgument,
    WorkersOption,
)


def build(
    source: SourceArgument,
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="The folder for the atlas (release/), its report.html and its work files (work/).",
        ),
    ],
    settings: SettingsOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Build an atlas from a cohort of scans.

    If a build is interrupted, run the same command again to continue it.
    """
    from atlas.cli.progress import show_progress

    with show_progress() as progress:
        from atlas.commands.build import build as build_atlas
        from atlas.recipe.reading import parse_settings

        folder = build_atlas(
            source,
            out,
            settings=parse_settings(settings or []),
            workers=workers,
            scheduler=scheduler,
            device=device.value,
            progress=progress,
        )
    typer.echo(f"Atlas:  {folder / 'release'}\nReport: {folder / 'report.html'}")
