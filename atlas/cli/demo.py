"""`atlas demo`."""

from pathlib import Path
from typing import Annotated

import typer

from atlas.cli.options import Device, DeviceOption, WorkersOption


def demo(
    out: Annotated[Path, typer.Argument(help="The folder for the synthetic cohort and its atlas.")],
    workers: WorkersOption = None,
    device: DeviceOption = Device.auto,
) -> None:
    """Make a cohort of synthetic brains and build its atlas.

    It needs no data and no network, and takes about a minute.
    """
    from atlas.cli.progress import show_progress
    from atlas.commands.demo import COHORT
    from atlas.commands.demo import demo as build_demo

    with show_progress() as progress:
        folder = build_demo(out, workers=workers, device=device.value, progress=progress)
    typer.echo(
        "This atlas is synthetic: it was built from generated shapes, not from real scans.\n"
        f"Cohort: {folder / COHORT}\nAtlas:  {folder / 'release'}\nReport: {folder / 'report.html'}"
    )
