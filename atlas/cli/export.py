"""`atlas export`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import Device, DeviceOption, FormatOption, WorkersOption


def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a finished build.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="The folder for the transforms.")],
    age: Annotated[
        str | None,
        typer.Option(
            "--age",
            metavar="AGE",
            help="Map all scans to the template of this age. Default: each scan's own age.",
        ),
    ] = None,
    warped: Annotated[
        bool,
        typer.Option(
            "--warped", help="Also write each scan's images, mask and labels, resampled to the template."
        ),
    ] = False,
    jacobians: Annotated[
        bool,
        typer.Option(
            "--jacobians", help="Also write maps of local size relative to the template (log Jacobian)."
        ),
    ] = False,
    format: FormatOption = "itk",
    workers: WorkersOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Write the transforms between the atlas and each scan of its cohort.

    ID_to-atlas.nii.gz resamples a scan into the atlas, and ID_from-atlas.nii.gz does the reverse.
    """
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
