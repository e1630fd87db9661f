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
    typer.Option("--set", metavar="KEY=VALUE", help="Override a recipe key. May be repeated."),
]
PreprocessOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Such as preprocess.outline=off. May be repeated."),
]
DeviceOption = Annotated[Device, typer.Option(help="Where to compute. auto takes CUDA if there is any.")]
WorkersOption = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Worker processes. Default: as cores, memory and GPUs allow."),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Join a dask cluster: its address, or its scheduler file."),
]
FormatOption = Annotated[
    str, typer.Option("--format", metavar="NAME", help="itk, or fsl to write FSL warps as well.")
]
WhereOption = Annotated[
    list[str] | None,
    typer.Option("--where", metavar="KEY=VALUE", help="A covariate's value, such as sex=F. May be repeated."),
]


def parse_where(entries: list[str] | None) -> dict[str, str]:
    where: dict[str, str] = {}
    for key, sign, value in (entry.partition("=") for entry in entries or ()):
        if not (sign and key.strip() and value.strip()):
            raise InputError(f"--where takes KEY=VALUE, such as sex=F, and not '{key}{sign}{value}'.")
        if where.setdefault(key.strip(), value) != value:
            raise InputError(f"--where gives `{key.strip()}` two values. Give one.")
    return where


PoseOption = Annotated[
    str, typer.Option(metavar="NAME", help="search: try every pose. headers: trust the one that they give.")
]
