"""`atlas pair`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import Device, DeviceOption, PoseOption, PreprocessOption


def pair(
    fixed: Annotated[Path, typer.Argument(help="The image to match.")],
    moving: Annotated[Path, typer.Argument(help="The image to deform, in any pose.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write the results.")],
    method: Annotated[str, typer.Option(metavar="NAME", help="svffd, demons or shooting.")] = "svffd",
    similarity: Annotated[str, typer.Option(metavar="NAME", help="lncc, silncc, nmi or ssd.")] = "lncc",
    fixed_mask: Annotated[Path | None, typer.Option(metavar="FILE", help="FIXED's brain mask.")] = None,
    moving_mask: Annotated[Path | None, typer.Option(metavar="FILE", help="MOVING's brain mask.")] = None,
    labels: Annotated[
        Path | None, typer.Option(metavar="FILE", help="MOVING's label map, to carry to FIXED.")
    ] = None,
    ignore: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Voxels of MOVING to leave out.")
    ] = None,
    fixed_ignore: Annotated[Path | None, typer.Option(metavar="FILE", help="The same for FIXED.")] = None,
    pose: PoseOption = "search",
    settings: PreprocessOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Register two images: affine, then deformable."""
    from atlas.cli.progress import Lines
    from atlas.commands.pair import pair as register_pair
    from atlas.recipe.reading import parse_settings

    result = register_pair(
        fixed,
        moving,
        out,
        method=method,
        similarity=similarity,
        fixed_mask=fixed_mask,
        moving_mask=moving_mask,
        labels=labels,
        ignore=ignore,
        fixed_ignore=fixed_ignore,
        pose=pose,
        settings=parse_settings(settings),
        device=device.value,
        progress=Lines(),
    )
    typer.echo(
        f"Local correlation {result['local_correlation']:.2f}, {result['folded_voxels']} folded voxels, "
        f"inverse within {result['inverse_error_mm']['mean']:.2g} mm on average.\nResults: {out}"
    )
