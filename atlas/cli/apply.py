"""`atlas apply`."""

from pathlib import Path
from typing import Annotated

import typer


def apply(
    result: Annotated[
        Path, typer.Argument(help="The --out folder of register, export, pair or sample --to-age.")
    ],
    source: Annotated[
        Path, typer.Argument(help="An image, a label map, a table of points (x, y, z) or a GIFTI surface.")
    ],
    to: Annotated[
        str,
        typer.Option(
            metavar="SPACE", help="Where to: atlas or scan; for pair, fixed or moving; for sample, an age."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")],
    scan: Annotated[
        str | None, typer.Option(metavar="ID", help="Whose transform, if the folder has several scans.")
    ] = None,
    interpolation: Annotated[
        str, typer.Option(metavar="NAME", help="nearest, linear or cubic. auto takes nearest for label maps.")
    ] = "auto",
    grid: Annotated[
        Path | None, typer.Option(metavar="FILE", help="An image in the destination, whose grid to write on.")
    ] = None,
    lps: Annotated[
        bool, typer.Option("--lps", help="The points are LPS, as in ITK and ANTs, not RAS.")
    ] = False,
) -> None:
    """Carry an image, a label map, points or a surface to another space."""
    from atlas.cli.progress import Lines
    from atlas.commands.apply import apply as carry

    typer.echo(
        carry(
            result,
            source,
            out,
            to=to,
            scan=scan,
            interpolation=interpolation,
            grid=grid,
            lps=lps,
            progress=Lines(),
        )
    )
