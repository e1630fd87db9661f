"""`atlas sample`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import WhereOption, parse_where


def sample(
    release: Annotated[Path, typer.Argument(help="A release's folder.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write the images.")],
    age: Annotated[
        str | None, typer.Option("--age", metavar="AGE", help="Any age in the atlas, such as 32.5 or 32+4.")
    ] = None,
    to_age: Annotated[
        str | None,
        typer.Option(metavar="AGE2", help="Also write the field that resamples AGE into this age's anatomy."),
    ] = None,
    where: WhereOption = None,
    all_ages: Annotated[
        bool, typer.Option("--all-ages", help="Write each image as one 4D file over the atlas's ages.")
    ] = False,
) -> None:
    """Write the atlas at any age."""
    from atlas.commands.sample import sample as sample_atlas

    typer.echo(
        sample_atlas(release, out, age=age, to_age=to_age, where=parse_where(where), all_ages=all_ages)
    )
