"""`atlas check-gpu`."""

from typing import Annotated

import typer

from atlas.errors import RunError


def check_gpu(
    voxel_size: Annotated[
        float,
        typer.Option(
            metavar="MM", help="The voxel size in mm, from 0.3 to 4. Smaller voxels give the GPU more work."
        ),
    ] = 1.0,
) -> None:
    """Check that the GPU gives the same atlas as the CPU.

    It builds a small synthetic atlas on each, compares the two, and prints both times.
    """
    from atlas.cli.progress import show_progress
    from atlas.commands.check_gpu import TOLERANCES
    from atlas.commands.check_gpu import check_gpu as compare

    with show_progress() as progress:
        result = compare(voxel_size=voxel_size, progress=progress)
    typer.echo(f"CPU: {result['seconds']['cpu']:.1f} s\nGPU: {result['seconds']['cuda']:.1f} s")
    for kind, difference in result["differences"].items():
        typer.echo(f"The {kind} differ by {100 * difference:.2g}%; the limit is {TOLERANCES[kind]:.1%}.")
    if not result["ok"]:
        raise RunError("The GPU does not agree with the CPU. Use --device cpu, and please report this.")
    typer.echo("The GPU agrees with the CPU.")
