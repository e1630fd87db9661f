"""`atlas fetch`."""

from pathlib import Path
from typing import Annotated

import typer


def fetch(
    manifest: Annotated[str, typer.Argument(help="A manifest file, or one of: fetal-sba, dhcp, feta.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the files and their cohort table go.")],
    mirror: Annotated[
        str | None, typer.Option(metavar="PLACE", help="A folder or address that holds a copy of the files.")
    ] = None,
) -> None:
    """Download and verify a data set, and write its cohort table."""
    from atlas.commands.fetch import fetch_reporting

    table = fetch_reporting(manifest, out, mirror, lambda message: typer.echo(message, err=True))
    typer.echo(f"Cohort: {table}")
