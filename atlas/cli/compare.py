"""`atlas compare`."""

import json
from pathlib import Path
from typing import Annotated

import typer


def compare(
    folder: Annotated[
        Path,
        typer.Argument(metavar="FOLDER", help="The --out folder of a build, or of `register` on a table."),
    ],
    by: Annotated[str, typer.Option(metavar="COLUMN", help="The category or number to test.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    adjust: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Adjust for this besides age. May be repeated.")
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="LEVEL",
            help="The level to compare the others with. Default: a name such as control, or the first.",
        ),
    ] = None,
    categorical: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Take this column's numbers as categories. May be repeated."),
    ] = None,
    age_terms: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="The degrees of freedom of the curve in age: 1 is a line, and 0 does not adjust for age. "
            "Default: one for every six people, up to 4.",
        ),
    ] = None,
    remove_size: Annotated[
        bool | None,
        typer.Option(
            "--remove-size/--keep-size",
            help="Whether local volumes are divided by the whole brain's. Default: yes, except for a region.",
        ),
    ] = None,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="Test this quantitative channel in place of volume.")
    ] = None,
    labels: Annotated[
        str | None, typer.Option(metavar="SET", help="The label set of the structures. Default: the first.")
    ] = None,
    age: Annotated[
        str | None,
        typer.Option(
            "--age",
            metavar="AGE",
            help="Test voxels on this age's template. Default: the nearest to the median.",
        ),
    ] = None,
    fwhm: Annotated[
        float | None,
        typer.Option(metavar="MM", help="The smoothing of the maps. Default: by brain size, 8 for adults."),
    ] = None,
    permutations: Annotated[int, typer.Option(metavar="N", help="The number of permutations.")] = 5000,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the permutations.")] = 0,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Leave this scan out. May be repeated.")
    ] = None,
    table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of further columns, by `id` or `subject`.")
    ] = None,
    atlas: Annotated[
        Path | None, typer.Option(metavar="RELEASE", help="The atlas of registered scans, if it has moved.")
    ] = None,
) -> None:
    """Test where groups differ, or what changes with a number, by structure and by voxel.

    Age is adjusted for, poor fits are left out, and the scans of one subject count as one person.
    """
    from atlas.cli.progress import show_progress
    from atlas.commands.compare import compare as compare_groups

    with show_progress() as progress:
        written = compare_groups(
            folder,
            out,
            by=by,
            adjust=adjust or (),
            reference=reference,
            categorical=categorical or (),
            age_terms=age_terms,
            remove_size=remove_size,
            channel=channel,
            labels=labels,
            age=age,
            fwhm=fwhm,
            permutations=permutations,
            seed=seed,
            exclude=exclude or (),
            table=table,
            atlas=atlas,
            progress=progress,
        )
    result = json.loads((written / "result.json").read_bytes())
    typer.echo(
        f"{result['methods']}\nSignificant: {result['significant_structures']} structures, "
        f"{result['significant_voxels']} voxels.\nReport: {written / 'report.html'}"
    )
