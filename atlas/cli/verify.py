"""`atlas verify`."""

from pathlib import Path
from typing import Annotated

import typer


def verify(release: Annotated[Path, typer.Argument(help="A release's folder or zip archive.")]) -> None:
    """Check that a copy of a release is intact, and name every missing or changed file."""
    from atlas.release.verify import verify as verify_release

    for name in verify_release(release):
        typer.echo(f"note: {name} is no part of the release.", err=True)
    typer.echo(f"{release} is intact.")
