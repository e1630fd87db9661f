"""Registering a table of new scans over workers. The same command again does only what is left."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

from atlas.commands.measurement import Files, Request, measure
from atlas.commands.ownership import Checksums, Outputs, discard, files_of
from atlas.commands.register_output import scan_outputs, write_scan
from atlas.commands.unrecorded import TABLE, scan_folders
from atlas.errors import InputError
from atlas.execution.cluster import open_runner
from atlas.execution.deferred import defer, fetch, input_file, tasks_of
from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.execution.settings import ClusterSettings
from atlas.execution.tasks import Task
from atlas.io.cohort.model import Scan
from atlas.io.files import atomic, file_stems
from atlas.release.layout import CHECKSUMS
from atlas.release.reader import Release
from atlas.release.tables import (
    MEAN_COLUMNS,
    MEANS,
    VOLUME_COLUMNS,
    VOLUMES,
    Row,
    mean_rows,
    volume_rows,
    write_by_scan,
)
from atlas.report.new_scans import FILE, NewScan, render_overview

_SUMMARY = ("age_estimated", "out_of_range", "similarity", "brain_overlap", "poor_fit", "foreign")
_SENTENCES = ("warnings", "doubts", "repairs")
_FEW = 3  # scans, which are done sooner than workers would start
_BYTES_PER_VOXEL, _SECONDS_PER_VOXEL = 160, 2e-6
_WORK = ".register-work"


@dataclass(frozen=True)
class Workers:
    """Where the scans are registered, as for `open_runner`."""

    count: int | None
    scheduler: str | None
    cluster: ClusterSettings
    device: str


@dataclass(frozen=True, eq=False)
class _Attempt:
    scan: NewScan | None
    problem: str  # why there is no result
    checksums: Checksums  # of the files that were written


def register_table(
    release: Release,
    table: Path,
    scans: Sequence[Scan],
    requests: Sequence[Request],
    folder: Path,
    format: str,
    workers: Workers,
    progress: Progress,
) -> list[NewScan]:
    """Register the scans, and return them in order. If some fail, the others are written before it raises."""
    summaries = Outputs(
        TABLE,
        folder,
        ["results.tsv", "origin.json", VOLUMES, *[MEANS] * bool(release.model.quantitative), FILE],
        [table],
    )
    stems, inputs = file_stems([scan.id for scan in scans], beside=summaries.names), files_of(scans)
    dropped = set(scan_folders(folder) if summaries.check() else ()) - set(stems.values())
    checksums, attempts, present = input_file(release.root / CHECKSUMS), [], []
    for scan, request in zip(scans, requests, strict=True):
        files = Files(
            {name: input_file(path) for name, path in scan.images.items()},
            scan.mask and input_file(scan.mask),
            scan.ignore and input_file(scan.ignore),
        )
        outputs = scan_outputs(release.model, folder / stems[scan.id], files_of([scan]))
        present.append(outputs.check())
        register = defer(_attempt, "Registering", label=f"scan {scan.id}", gpu=True)
        attempts.append(register(checksums, files, request, outputs, format))
    tasks = tasks_of(attempts)
    with _runner(release, tasks, folder, workers, progress) as runner, summaries.writing():
        for task, attempt, found in zip(tasks, attempts, present, strict=True):
            if runner.has(task) and not (found and found == fetch(runner, attempt.checksums)):
                runner.forget(task)
        if kept := sum(map(runner.has, tasks)):
            progress.note(f"{kept} of {len(tasks)} scans were registered before, and are kept.")
        progress.phase("New scans", 1.0)
        outcomes = fetch(runner, attempts)
        done = [outcome.scan for outcome in outcomes if outcome.scan]
        problems = [outcome.problem for outcome in outcomes if not outcome.scan]
        for name in dropped:
            discard("register", folder / name, inputs)
        _write_summaries(release, folder, scans, done, stems, problems)
        runner.prune(tasks)
    if problems:
        raise InputError(*problems, f"The results of the other {len(done)} scans are in {folder}.")
    return done


def _runner(
    release: Release, tasks: Sequence[Task], folder: Path, workers: Workers, progress: Progress
) -> AbstractContextManager[Runner]:
    voxels, count = math.prod(release.model.shape), workers.count and min(workers.count, len(tasks))
    is_local = not workers.scheduler and not workers.cluster.queue
    return open_runner(
        folder / _WORK,
        workers=count or (1 if is_local and len(tasks) <= _FEW else None),
        scheduler=workers.scheduler,
        device=workers.device,
        worker_memory=(1 << 30) + _BYTES_PER_VOXEL * voxels,
        core_seconds=len(tasks) * _SECONDS_PER_VOXEL * voxels,
        modules=[__name__],
        cluster=workers.cluster,
        inputs=list(dict.fromkeys(file.path for task in tasks for file in task.inputs)),
        progress=progress,
    )


def _attempt(checksums: Path, files: Files, request: Request, outputs: Outputs, format: str) -> _Attempt:
    """Register one scan. A problem with its files is returned, so that the other scans keep their results."""
    try:
        with outputs.writing() as written:
            scan = write_scan(measure(checksums.parent, files, request), outputs.folder, format)
    except InputError as error:
        return _Attempt(None, f"Scan {request.name}: {error}", {})
    return _Attempt(scan, "", written)


def _write_summaries(
    release: Release,
    folder: Path,
    scans: Sequence[Scan],
    done: Sequence[NewScan],
    stems: Mapping[str, str],
    problems: Sequence[str],
) -> None:
    """Write the tables of all scans. `results.tsv` has the most doubtful first."""
    by_id = {scan.id: scan for scan in scans}
    pairs = [(replace(by_id[own.id], age=own.result["age"]), own) for own in done]

    def summary(own: NewScan) -> Row:
        result = own.result
        ages = result["age"], *(result["age_interval"] or (None, None))
        sentences = (" ".join(result[key]) for key in _SENTENCES)
        return stems[own.id], *ages, *map(result.get, _SUMMARY), *sentences

    write_by_scan(
        folder / "results.tsv",
        ("folder", "age", "age_low", "age_high", *_SUMMARY, *_SENTENCES),
        [(scan, [summary(own)]) for scan, own in sorted(pairs, key=lambda pair: -pair[1].gravity)],
    )
    write_by_scan(folder / VOLUMES, VOLUME_COLUMNS, [(scan, volume_rows(own.volumes)) for scan, own in pairs])
    if any(own.means for own in done):
        write_by_scan(folder / MEANS, MEAN_COLUMNS, [(scan, mean_rows(own.means)) for scan, own in pairs])
    with atomic(folder / "origin.json") as temporary:
        origin = {"release": str(release.root.absolute()), "fingerprint": release.fingerprint()}
        temporary.write_text(json.dumps(origin) + "\n", encoding="ascii")
    with atomic(folder / FILE) as temporary:
        temporary.write_bytes(render_overview(release.model, done, stems, problems))
