"""`atlas register`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from atlas.cli.options import (
    Device,
    DeviceOption,
    FormatOption,
    PoseOption,
    SchedulerOption,
    WhereOption,
    WorkersOption,
    parse_pairs,
)


def register(
    release: Annotated[
        Path, typer.Argument(help="The atlas: a release's folder, or the --out folder of a build.")
    ],
    image: Annotated[
        Path, typer.Argument(help="One scan in any orientation, or a cohort table or BIDS folder of scans.")
    ],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="The folder for the results.")],
    age: Annotated[
        str | None,
        typer.Option(
            "--age",
            metavar="AGE",
            help="The age at scan, such as 32.5 or 32+4. Default: estimate it from the image.",
        ),
    ] = None,
    mask: Annotated[Path | None, typer.Option(metavar="FILE", help="The scan's brain mask.")] = None,
    ignore: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A mask of voxels to leave out, such as a lesion.")
    ] = None,
    where: WhereOption = None,
    refine: Annotated[
        bool, typer.Option(help="Adjust the atlas's labels to the scan's own intensities after registration.")
    ] = True,
    pose: PoseOption = "search",
    channel: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The scan's contrast, such as T1w. Default: the one that the build registered.",
        ),
    ] = None,
    maps: Annotated[
        list[str] | None,
        typer.Option(
            "--map",
            metavar="CHANNEL=FILE",
            help="A quantitative image of the scan to measure, such as FA=fa.nii.gz. May be repeated.",
        ),
    ] = None,
    format: FormatOption = "itk",
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Set a preprocess or cluster key, such as preprocess.bias=off. May be repeated.",
        ),
    ] = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Register new scans to an atlas, label them, and compare their volumes with the atlas's norms.

    It writes transforms, label maps, volumes and report.html. Without an age, it estimates one.

    If a run on a table is interrupted, run the same command again to continue it.
    """
    from atlas.cli.progress import show_progress
    from atlas.commands.register import register as register_scans
    from atlas.recipe.reading import parse_settings

    with show_progress() as progress:
        results = register_scans(
            release,
            image,
            out,
            age=age,
            mask=mask,
            ignore=ignore,
            where=parse_pairs(where),
            refine=refine,
            pose=pose,
            channel=channel,
            maps=parse_pairs(maps, "--map", "FA=fa.nii.gz"),
            format=format,
            settings=parse_settings(settings),
            workers=workers,
            scheduler=scheduler,
            device=device.value,
            progress=progress,
        )
    for result in results if isinstance(results, list) else [results]:
        name = result.get("id", image.name)
        typer.echo(f"{name}: {_summary(result)}")
        for warning in result["warnings"]:
            typer.echo(f"warning: {name}: {warning}", err=True)
    typer.echo(f"Results: {out}")
    typer.echo(f"Report:  {out / 'report.html'}")


def _summary(result: dict[str, Any]) -> str:
    verdict = "poor fit, " if result["poor_fit"] else "doubtful, " if result["doubts"] else ""
    similarity = "n/a" if result["similarity"] is None else f"{result['similarity']:.2f}"
    fit = f"{verdict}{'foreign, ' * result['foreign']}local correlation {similarity}"
    if result["age"] is None:
        return fit
    if not result["age_estimated"]:
        return f"{result['age']:.4g} {result['age_unit']}, {fit}"
    low, high = result["age_interval"]
    return f"about {result['age']:.1f} {result['age_unit']} (95%: {low:.1f} to {high:.1f}), {fit}"
