"""`atlas pair`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import Device, DeviceOption, PoseOption, PreprocessOption


def pair(
    fixed: Annotated[Path, typer.Argument(help="The reference image, which stays as it is.")],
    moving: Annotated[
        Path,
        typer.Argument(help="The image to deform so that it matches FIXED. It may lie in any orientation."),
    ],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="The folder for the results.")],
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="The deformable method: svffd (B-splines), demons, or shooting (geodesic)."
        ),
    ] = "svffd",
    similarity: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="lncc or silncc (local correlation), nmi (mutual information), or ssd (difference).",
        ),
    ] = "lncc",
    fixed_mask: Annotated[Path | None, typer.Option(metavar="FILE", help="The brain mask of FIXED.")] = None,
    moving_mask: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The brain mask of MOVING.")
    ] = None,
    labels: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A label map of MOVING, to resample into FIXED.")
    ] = None,
    ignore: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A mask of voxels of MOVING to leave out, such as a lesion."),
    ] = None,
    fixed_ignore: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A mask of voxels of FIXED to leave out.")
    ] = None,
    pose: PoseOption = "search",
    settings: PreprocessOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Register one image to another, first affinely and then deformably.

    It writes the warped image, the transforms in both directions, and result.json.
    """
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
