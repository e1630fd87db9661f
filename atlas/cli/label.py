"""`atlas label`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import Device, DeviceOption, WorkersOption


def label(
    atlas: Annotated[
        Path,
        typer.Argument(help="The atlas. Name the --out folder of its build, so that the labels get norms."),
    ],
    source: Annotated[
        Path,
        typer.Argument(
            help="A label map that was drawn on the template at AGE, a table of such maps, or another atlas."
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the new atlas (release/) and its report.html.")
    ],
    age: Annotated[
        str | None,
        typer.Option(
            "--age",
            metavar="AGE",
            help="The age of the drawn map, or the one age at which to match two atlases.",
        ),
    ] = None,
    name: Annotated[
        str,
        typer.Option(metavar="SET", help="The label set. If the atlas has it, a drawn map is a correction."),
    ] = "dseg",
    names: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The labels' names: a table with index and name, or a colour table."
        ),
    ] = None,
    workers: WorkersOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Give an atlas labels at every age, from drawn maps or from another atlas.

    It writes a new release, and leaves the original as it is.
    """
    from atlas.cli.progress import show_progress
    from atlas.commands.label import label as label_atlas

    with show_progress() as progress:
        folder = label_atlas(
            atlas,
            source,
            out,
            age=age,
            name=name,
            names=names,
            workers=workers,
            device=device.value,
            progress=progress,
        )
    typer.echo(f"Atlas:  {folder / 'release'}\nReport: {folder / 'report.html'}")
