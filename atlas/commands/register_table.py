"""Registering a table of new scans over workers. The same command again does only what is left."""

import json
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from atlas.commands.register_output import VOLUME_COLUMNS, Files, Request, register_files, volume_row
from atlas.errors import InputError
from atlas.execution import codec
from atlas.execution.cluster import open_runner
from atlas.execution.deferred import input_file
from atlas.execution.progress import Progress
from atlas.execution.settings import ClusterSettings
from atlas.execution.tasks import Task
from atlas.io.cohort.model import Scan
from atlas.io.files import atomic, file_stems
from atlas.io.text.table import write_table
from atlas.release.layout import CHECKSUMS
from atlas.release.reader import Release
from atlas.report.new_scans import FILE, NewScan, render_overview

_SUMMARY = ("age_estimated", "out_of_range", "similarity", "brain_overlap", "poor_fit")
_SENTENCES = ("warnings", "doubts", "repairs")
_FEW = 3  # scans, which are done sooner than workers would start
_BYTES_PER_VOXEL, _SECONDS_PER_VOXEL = 160, 2e-6
_WORK = ".register-work"  # holds the lock, and the logs of a queue's jobs
_DONE = ".done"  # in a scan's folder: what its results were made from


@dataclass(frozen=True)
class Workers:
    """Where the scans are registered, as for `open_runner`."""

    count: int | None
    scheduler: str | None
    cluster: ClusterSettings
    device: str


@dataclass(frozen=True, eq=False)
class _Done:
    key: str  # a digest of the code, the release, the scan's files and the request
    sizes: dict[str, int]  # of the files that were written
    scan: NewScan


def register_table(
    release: Release,
    scans: Sequence[Scan],
    requests: Sequence[Request],
    folder: Path,
    workers: Workers,
    progress: Progress,
) -> list[NewScan]:
    """Register the scans, and return them in order. If some fail, the others are written before it raises."""
    outcomes: dict[int, NewScan | str] = {}
    tasks, checksums, stems = (
        {},
        input_file(release.root / CHECKSUMS),
        file_stems([scan.id for scan in scans]),
    )
    for n, (scan, request) in enumerate(zip(scans, requests, strict=True)):
        files = Files(
            {name: input_file(path) for name, path in scan.images.items()},
            scan.mask and input_file(scan.mask),
            scan.ignore and input_file(scan.ignore),
        )
        key, own = Task(_attempt, checksums, files, request).key, folder / stems[scan.id]
        if earlier := _finished(own, key):
            outcomes[n] = earlier
        else:
            tasks[n] = Task(
                _attempt, checksums, files, request, own, key, stage="Registering", label=f"scan {scan.id}"
            )
    if outcomes:
        progress.note(f"{len(outcomes)} of {len(scans)} scans were registered before, and are kept.")
    if tasks:
        outcomes |= zip(tasks, _run(release, list(tasks.values()), folder, workers, progress), strict=True)
    ordered = [outcomes[n] for n in range(len(scans))]
    done = [outcome for outcome in ordered if not isinstance(outcome, str)]
    problems = [outcome for outcome in ordered if isinstance(outcome, str)]
    _write_summaries(release, folder, done, stems, problems)
    if problems:
        raise InputError(*problems, f"The results of the other {len(done)} scans are in {folder}.")
    return done


def _run(
    release: Release, tasks: Sequence[Task], folder: Path, workers: Workers, progress: Progress
) -> list[NewScan | str]:
    (x, y, z), count = release.model.shape, workers.count and min(workers.count, len(tasks))
    is_local = not workers.scheduler and not workers.cluster.queue
    with open_runner(
        folder / _WORK,
        workers=count or (1 if is_local and len(tasks) <= _FEW else None),
        scheduler=workers.scheduler,
        device=workers.device,
        worker_memory=(1 << 30) + _BYTES_PER_VOXEL * x * y * z,
        core_seconds=len(tasks) * _SECONDS_PER_VOXEL * x * y * z,
        modules=[__name__],
        cluster=workers.cluster,
        inputs=list(dict.fromkeys(file.path for task in tasks for file in task.inputs)),
        progress=progress,
    ) as runner:
        progress.phase("New scans", 1.0)
        outcomes = runner.run(tasks)
    shutil.rmtree(folder / _WORK, ignore_errors=True)
    return outcomes


def _attempt(checksums: Path, files: Files, request: Request, folder: Path, key: str) -> NewScan | str:
    """Register one scan. A problem with its files is returned, so that the other scans keep their results."""
    (folder / _DONE).unlink(missing_ok=True)
    try:
        scan = register_files(checksums.parent, files, request, folder)
    except InputError as error:
        return f"Scan {request.name}: {error}"
    sizes = {path.name: path.stat().st_size for path in folder.glob("[!.]*")}
    with atomic(folder / _DONE) as temporary:
        temporary.write_text(json.dumps(codec.encode(_Done(key, sizes, scan))), encoding="utf-8")
    return scan


def _finished(folder: Path, key: str) -> NewScan | None:
    """An earlier run's result, if it was made from the same input and all its files are still whole."""
    try:
        tree = json.loads((folder / _DONE).read_text(encoding="utf-8"))
        if tree["key"] != key or any(
            (folder / n).stat().st_size != size for n, size in tree["sizes"].items()
        ):
            return None
    except (OSError, ValueError):
        return None
    return codec.decode(_Done, tree, lambda leaf: leaf).scan


def _write_summaries(
    release: Release, folder: Path, done: Sequence[NewScan], stems: Mapping[str, str], problems: Sequence[str]
) -> None:
    """Write the tables of all scans. `results.tsv` has the most doubtful first."""
    rows = []
    for scan in sorted(done, key=lambda scan: -scan.gravity):
        result = scan.result
        ages = result["age"], *(result["age_interval"] or (None, None))
        sentences = (" ".join(result[key]) for key in _SENTENCES)
        rows.append((scan.id, stems[scan.id], *ages, *map(result.get, _SUMMARY), *sentences))
    write_table(
        folder / "results.tsv", ("id", "folder", "age", "age_low", "age_high", *_SUMMARY, *_SENTENCES), rows
    )
    volumes = [(scan.id, *volume_row(volume)) for scan in done for volume in scan.volumes]
    write_table(folder / "volumes.tsv", ("id", *VOLUME_COLUMNS), volumes)
    with atomic(folder / FILE) as temporary:
        temporary.write_bytes(render_overview(release.model, done, stems, problems))
