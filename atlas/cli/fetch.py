"""`atlas fetch`."""

from pathlib import Path
from typing import Annotated

import typer


def fetch(
    manifest: Annotated[
        str,
        typer.Argument(help="The data set: fetal-sba, dhcp, feta, or a manifest file that lists its files."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", help="The folder for the files and their cohort table.")
    ],
    mirror: Annotated[
        str | None,
        typer.Option(
            metavar="PLACE", help="Take the files from this folder or web address, not from the usual source."
        ),
    ] = None,
) -> None:
    """Download a data set, verify it, and write its cohort table.

    For a data set that needs permission, it says where to apply.
    """
    from atlas.commands.fetch import fetch_reporting

    table = fetch_reporting(manifest, out, mirror, lambda message: typer.echo(message, err=True))
    typer.echo(f"Cohort: {table}")
