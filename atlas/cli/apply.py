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
            metavar="SPACE",
            help="The destination: atlas or scan. After pair: fixed or moving. After sample: an age.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")],
    scan: Annotated[
        str | None,
        typer.Option(metavar="ID", help="The scan whose transform to use, if the folder holds several."),
    ] = None,
    interpolation: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="nearest, linear or cubic. auto uses nearest for label maps and masks, else linear.",
        ),
    ] = "auto",
    grid: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="An image in the destination space. The result gets its voxel grid."
        ),
    ] = None,
    lps: Annotated[
        bool,
        typer.Option("--lps", help="The points are in LPS coordinates, as in ITK and ANTs. Default: RAS."),
    ] = False,
) -> None:
    """Move an image, a label map, points or a surface to another space.

    It uses the transforms that register, export, pair or sample wrote earlier.
    """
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
