"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


SourceArgument = Annotated[Path, typer.Argument(help="A recipe (.toml), a cohort table or a BIDS folder.")]
SettingsOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a recipe key. May be repeated."),
]
DeviceOption = Annotated[Device, typer.Option(help="Where to compute. auto takes CUDA if there is any.")]
WorkersOption = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Worker processes. Default: as cores, memory and GPUs allow."),
]
FormatOption = Annotated[
    str, typer.Option("--format", metavar="NAME", help="itk, or fsl to write FSL warps as well.")
]
