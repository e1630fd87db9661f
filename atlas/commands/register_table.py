"""Registering a table of new scans over workers. The same command again does only what is left."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from atlas.commands.register_output import VOLUME_COLUMNS, Files, Request, register_files, volume_row
from atlas.errors import InputError
from atlas.execution.cluster import open_runner
from atlas.execution.deferred import defer, fetch, input_file, tasks_of
from atlas.execution.progress import Progress
from atlas.execution.settings import ClusterSettings
from atlas.io.cohort.model import Scan
from atlas.io.files import atomic, file_stems, sha256
from atlas.io.text.table import write_table
from atlas.release.layout import CHECKSUMS
from atlas.release.reader import Release
from atlas.report.new_scans import FILE, NewScan, render_overview

_SUMMARY = ("age_estimated", "out_of_range", "similarity", "brain_overlap", "poor_fit")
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
    checksums: dict[str, str]  # of the files that were written

    def stands_in(self, folder: Path) -> bool:
        """Whether it succeeded, and its files are still as it wrote them."""
        return bool(self.scan) and self.checksums.items() <= _checksums(folder).items()


def register_table(
    release: Release,
    scans: Sequence[Scan],
    requests: Sequence[Request],
    folder: Path,
    workers: Workers,
    progress: Progress,
) -> list[NewScan]:
    """Register the scans, and return them in order. If some fail, the others are written before it raises."""
    checksums, stems = input_file(release.root / CHECKSUMS), file_stems([scan.id for scan in scans])
    attempts = {}
    for scan, request in zip(scans, requests, strict=True):
        files = Files(
            {name: input_file(path) for name, path in scan.images.items()},
            scan.mask and input_file(scan.mask),
            scan.ignore and input_file(scan.ignore),
        )
        attempt, own = (
            defer(_attempt, "Registering", label=f"scan {scan.id}", gpu=True),
            folder / stems[scan.id],
        )
        attempts[own] = attempt(checksums, files, request, own)
    outcomes = _run(release, attempts, folder, workers, progress)
    done = [outcome.scan for outcome in outcomes if outcome.scan]
    problems = [outcome.problem for outcome in outcomes if not outcome.scan]
    _write_summaries(release, folder, done, stems, problems)
    if problems:
        raise InputError(*problems, f"The results of the other {len(done)} scans are in {folder}.")
    return done


def _run(
    release: Release, attempts: Mapping[Path, _Attempt], folder: Path, workers: Workers, progress: Progress
) -> list[_Attempt]:
    """Compute the attempts, given by their folders, except for those of an earlier run that still stand."""
    tasks, voxels = tasks_of(dict(attempts)), math.prod(release.model.shape)
    is_local = not workers.scheduler and not workers.cluster.queue
    count = workers.count and min(workers.count, len(tasks))
    with open_runner(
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
    ) as runner:
        for task, (own, attempt) in zip(tasks, attempts.items(), strict=True):
            if runner.has(task) and not fetch(runner, attempt).stands_in(own):
                runner.forget(task)
        if kept := sum(map(runner.has, tasks)):
            progress.note(f"{kept} of {len(tasks)} scans were registered before, and are kept.")
        progress.phase("New scans", 1.0)
        return fetch(runner, list(attempts.values()))


def _attempt(checksums: Path, files: Files, request: Request, folder: Path) -> _Attempt:
    """Register one scan. A problem with its files is returned, so that the other scans keep their results."""
    try:
        return _Attempt(register_files(checksums.parent, files, request, folder), "", _checksums(folder))
    except InputError as error:
        return _Attempt(None, f"Scan {request.name}: {error}", {})


def _checksums(folder: Path) -> dict[str, str]:
    return {path.name: sha256(path) for path in folder.glob("[!.]*") if path.is_file()}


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
