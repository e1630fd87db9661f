"""`atlas export`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import Device, DeviceOption, FormatOption, WorkersOption


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a finished build.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write the fields.")],
    age: Annotated[
        str | None, typer.Option("--age", metavar="AGE", help="The template's age. Default: each scan's own.")
    ] = None,
    warped: Annotated[
        bool, typer.Option("--warped", help="Also write images and labels, resampled.")
    ] = False,
    jacobians: Annotated[bool, typer.Option("--jacobians", help="Also write log-Jacobian maps.")] = False,
    format: FormatOption = "itk",
    workers: WorkersOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Write each scan's transforms to and from the atlas, for ITK and ANTs."""
    from atlas.cli.progress import show_progress
    from atlas.commands.export import export as export_scans

    with show_progress() as progress:
        written = export_scans(
            folder,
            out,
            age=age,
            warped=warped,
            jacobians=jacobians,
            format=format,
            workers=workers,
            device=device.value,
            progress=progress,
        )
    typer.echo(written)
