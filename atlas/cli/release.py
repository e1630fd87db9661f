"""`atlas release`."""

from pathlib import Path
from typing import Annotated

import typer


def release(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a finished build.")],
    version: Annotated[str, typer.Option(metavar="V", help="The version to publish, such as 1.0.0.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="The folder for the archive.")],
) -> None:
    """Pack an atlas into a zip archive with a version number, for publication.

    An existing archive of the same version is never overwritten with other content.
    """
    from atlas.release.archive import package

    def note(message: str) -> None:
        typer.echo(f"warning: {message}", err=True)

    typer.echo(package(folder, out, version=version, note=note))
