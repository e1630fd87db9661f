"""Registering new scans to a release: one image, or a table of them over workers."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from atlas.analysis.model import Model
from atlas.analysis.norms.covariates import Setting, Where
from atlas.commands.frames import as_path
from atlas.commands.loaded import Atlas
from atlas.commands.measurement import Request
from atlas.commands.register_output import scan_outputs
from atlas.commands.register_table import Workers, register_table
from atlas.errors import InputError
from atlas.execution import device as devices
from atlas.execution.progress import Progress
from atlas.io.cohort.bids.folder import LeftOut
from atlas.io.cohort.inspection import open_files
from atlas.io.cohort.model import Scan
from atlas.io.cohort.table import read_cohort
from atlas.io.images.headers import Source
from atlas.io.images.spaces import SPACE, named_space
from atlas.io.text.strings import find_name
from atlas.io.text.table import TABLE_ENDINGS, is_blank
from atlas.io.transforms import fsl
from atlas.recipe.reading import load_sections
from atlas.release.outputs import output_folder
from atlas.release.reader import Release

if TYPE_CHECKING:
    from pandas import DataFrame

Summary = dict[str, Any]


@devices.falls_back_to_cpu
def register(
    release: Path | str,
    image: "Source | DataFrame",
    out: Path | str,
    *,
    age: float | str | None = None,
    mask: Source | None = None,
    ignore: Source | None = None,
    where: Where | None = None,
    refine: bool = True,
    pose: str = "search",
    channel: str | None = None,
    maps: Mapping[str, Source] | None = None,
    format: str = "itk",
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    progress: Progress | None = None,
) -> Summary | list[Summary]:
    """Register new scans to an atlas, label them, and compare their volumes with the atlas's norms.

    - `release`: A release's folder, or the output folder of `build`.
    - `image`: One scan (a path or a nibabel image), or a cohort table, DataFrame or BIDS folder of scans.
    - `out`: The folder to write into. With a table, each scan gets a folder of its own there.
    - `age`: The age at scan, as a number or as text such as "32+4". By default it is estimated.
    - `mask`: The scan's brain mask.
    - `ignore`: A mask of voxels to leave out, such as a lesion. A table gives `age`, `mask` and `ignore` in
      its columns instead.
    - `where`: The scan's values of the atlas's covariates, as in `{"sex": "F"}`.
    - `refine`: Whether to adjust the atlas's labels to the scan's own intensities after registration.
    - `pose`: "search" tries every rotation of the brain. "headers" trusts the orientation in the file.
    - `channel`: The scan's contrast, such as "T1w". By default, the one that the build registered.
    - `maps`: The scan's quantitative images to measure, as in `{"FA": path}`. A table has them as columns.
    - `format`: "itk" writes displacement fields for ITK and ANTs. "fsl" also writes FSL warps.
    - `settings`: `preprocess` keys that override the release's, or `cluster` keys that send a table's scans
      to a job queue.
    - `workers`: The number of worker processes. By default, as many as cores and memory allow.
    - `scheduler`: The address or scheduler file of a running dask cluster, to register a table there.
    - `device`: "cpu", "cuda" (an NVIDIA GPU), or "auto", which uses a GPU if a suitable one is found.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the content of `result.json` as a dictionary, or a list of them for a table. `out` also holds the
    transforms, label maps, volumes and `report.html`. If a run on a table is interrupted, the same call
    continues it.
    """
    opened, told = Release.open(release), progress or Progress()
    devices.check_request(device)
    fsl.check_format(format)
    model, cluster = opened.model, load_sections({"preprocess": {}, "cluster": {}}, settings).cluster
    with as_path(image) as source:
        if _is_cohort(source):
            if any(option is not None for option in (age, mask, ignore, maps or None)):
                raise InputError(
                    "With a table, give ages and masks in its `age` and `mask` columns, "
                    "and `ignore` and quantitative maps too."
                )
            opened.require_unedited()
            common, table = Request.of(model, where, refine, pose, settings), Path(str(source))
            scans = _read_scans(table, model, channel, told)
            requests, folder = _requests(scans, model, common), output_folder(out, opened.root)
            site = Workers(workers, scheduler, cluster, device)
            done = register_table(opened, table, scans, requests, folder, format, site, told)
            for scan in () if progress else done:
                for warning in scan.result["warnings"]:
                    told.note(f"warning: {scan.id}: {warning}")
            return [{"id": scan.id} | scan.result for scan in done]
    if scheduler or cluster.queue:
        told.note("One scan is registered on this machine. A cluster is used for a table of them.")
    inputs = [source, mask, ignore, *(maps or {}).values()]
    scan_outputs(model, output_folder(out, opened.root, make=False), inputs).check()
    result = Atlas(opened).register(
        source,
        age=age,
        mask=mask,
        ignore=ignore,
        where=where,
        refine=refine,
        pose=pose,
        channel=channel,
        maps=maps,
        settings=settings,
        device=device,
        progress=progress,
    )
    return json.loads((result.save(out, format=format) / "result.json").read_bytes())


def _is_cohort(image: Source) -> bool:
    if not isinstance(image, str | Path):
        return False
    path = Path(image)
    is_bids = any(any(path.glob(f"{'*/' * depth}sub-*")) for depth in range(3))
    return path.suffix.lower() in TABLE_ENDINGS or is_bids


def _read_scans(path: Path, model: Model, channel: str | None, progress: Progress) -> list[Scan]:
    """The table's scans with only the files to register or measure, or all that is wrong with them."""
    ages: dict[str, Any] = {"age_unit": model.age_unit} if model.age_unit else {"age_column": "none"}
    # An empty age is no fault here: it is estimated.
    cohort, findings = read_cohort(path, need_ages=False, **ages)
    wanted = [model.channel(channel)] if channel else [n for n in model.drivers if n in model.channels]
    columns = {name: column for name in wanted if (column := find_name(name, cohort.channels))}
    if not columns and cohort.channels == ("image",):
        columns = {wanted[0]: "image"}
    if not columns:
        raise InputError(
            f"{path} has no `{wanted[0]}` column. Rename the column if that is its contrast, "
            f"or choose another of the atlas's channels with --channel: {', '.join(model.channels)}."
        )
    required = set(columns.values())
    columns |= {n: c for n in model.quantitative if n not in columns and (c := find_name(n, cohort.channels))}

    def images(scan: Scan) -> dict[str, Path]:
        """Those of `columns`, and any other that shows where a mask lies."""
        spaces = {named_space(region) for region in (scan.mask, scan.ignore) if region}
        names = columns | {SPACE + c: c for c in scan.images if c in spaces and c not in columns.values()}
        return {name: scan.images[column] for name, column in names.items() if column in scan.images}

    scans = [replace(scan, images=images(scan), labels={}) for scan in cohort.scans]
    findings += open_files(replace(cohort, scans=tuple(scans)))[1]
    problems = [finding.message for finding in findings if finding.severity == "error"]
    problems += [
        f"{path}: scan {scan.id} has no {wanted[0]} image."
        for scan in cohort.scans
        if required.isdisjoint(scan.images)
    ]
    if problems:
        raise InputError(*problems)
    for finding in findings:
        if finding.severity == "warning" or not isinstance(finding, LeftOut):
            progress.note(f"{finding.severity}: {finding.message}")
    return scans


def _requests(scans: list[Scan], model: Model, common: Request) -> list[Request]:
    """A scan's covariates come from its row, and where that is empty from `common`."""
    requests, problems = [], []
    for scan in scans:
        where = {name: value for name, value in common.setting.values.items() if value is not None}
        for name in common.setting.values:
            if (column := find_name(name, scan.metadata)) and not is_blank(scan.metadata[column]):
                where[name] = scan.metadata[column]
        try:
            requests.append(
                replace(common, name=scan.id, age=scan.age, setting=Setting.of(model.covariates, where))
            )
        except InputError as error:
            problems.append(f"Scan {scan.id}: {error}")
    if problems:
        raise InputError(*problems)
    return requests
