"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from atlas.errors import InputError


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


SourceArgument = Annotated[Path, typer.Argument(help="A recipe (.toml), a cohort table or a BIDS folder.")]
SettingsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Set a recipe key, such as resolution=1. May be repeated."
    ),
]
PreprocessOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Set a preprocess key, such as preprocess.outline=off. May be repeated.",
    ),
]
DeviceOption = Annotated[
    Device,
    typer.Option(help="Compute on the CPU, or on an NVIDIA GPU (cuda). auto uses a suitable GPU if found."),
]
WorkersOption = Annotated[
    int | None,
    typer.Option(
        min=1, metavar="N", help="The number of worker processes. Default: as many as cores and memory allow."
    ),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Do the work on a running dask cluster. Give its address or its scheduler file.",
    ),
]
FormatOption = Annotated[
    str,
    typer.Option(
        "--format",
        metavar="NAME",
        help="The format of the transforms: itk (for ITK and ANTs), or fsl to add FSL warps.",
    ),
]
WhereOption = Annotated[
    list[str] | None,
    typer.Option(
        "--where",
        metavar="KEY=VALUE",
        help="The value of one of the atlas's covariates, such as sex=F. May be repeated.",
    ),
]


def parse_pairs(entries: list[str] | None, flag: str = "--where", example: str = "sex=F") -> dict[str, str]:
    where: dict[str, str] = {}
    for key, sign, value in (entry.partition("=") for entry in entries or ()):
        if not (sign and key.strip() and value.strip()):
            raise InputError(f"{flag} takes KEY=VALUE, such as {example}, and not '{key}{sign}{value}'.")
        if where.setdefault(key.strip(), value) != value:
            raise InputError(f"{flag} gives `{key.strip()}` two values. Give one.")
    return where


PoseOption = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="search tries every rotation of the brain. headers trusts the files' orientation.",
    ),
]
