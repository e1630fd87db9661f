"""`atlas sample`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import WhereOption, parse_pairs


def sample(
    release: Annotated[
        Path, typer.Argument(help="The atlas: a release's folder, or the --out folder of a build.")
    ],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="The folder for the images.")],
    age: Annotated[
        str | None, typer.Option("--age", metavar="AGE", help="The age to write, such as 32.5 or 32+4.")
    ] = None,
    to_age: Annotated[
        str | None,
        typer.Option(
            metavar="AGE2",
            help="Also write growth.nii.gz, the transform that resamples images from AGE to AGE2.",
        ),
    ] = None,
    where: WhereOption = None,
    all_ages: Annotated[
        bool, typer.Option("--all-ages", help="Write each image as one 4D file over the atlas's ages.")
    ] = False,
) -> None:
    """Write the atlas at any age within its range.

    It writes the templates, the mask, the labels with their probabilities, and the normal volumes.
    """
    from atlas.commands.sample import sample as sample_atlas

    typer.echo(
        sample_atlas(release, out, age=age, to_age=to_age, where=parse_pairs(where), all_ages=all_ages)
    )
