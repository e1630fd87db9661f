"""Download a data set that a manifest describes, verify it, and leave a cohort table."""

import http.client
import itertools
import math
import os
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from atlas.errors import InputError, RunError
from atlas.io.files import atomic, sha256
from atlas.io.manifest import CREDIT, LABEL_NAMES, TABLE, Manifest, RemoteFile, read_manifest
from atlas.io.shipped import shipped
from atlas.io.text.strings import listing
from atlas.io.text.table import table_text

PAUSES = (0.5, 2.0)  # seconds before each further attempt
TIMEOUT = 60  # seconds of silence


class _Unavailable(Exception):
    """A file cannot be fetched, and trying again would not help."""


def fetch(manifest: Path | str, out: Path | str, *, mirror: Path | str | None = None) -> Path:
    """Download a data set, verify its checksums, and write a cohort table for it.

    - `manifest`: The name of a data set that the package knows, such as "fetal-sba", or the path of a
      manifest file that lists the files.
    - `out`: The folder to write into. Files that are already there and intact are not downloaded again.
    - `mirror`: A folder or web address with a copy of the files, to use in place of the usual source.

    Returns the path of the cohort table, `out/cohort.tsv`. The licence and the credit are in `CREDIT.txt`.
    For a data set that needs permission, it raises `InputError` and says where to apply.
    """
    return fetch_reporting(manifest, out, mirror, lambda message: None)


def fetch_reporting(
    source: Path | str, out: Path | str, mirror: Path | str | None, report: Callable[[str], None]
) -> Path:
    """`fetch`, passing `report` a line about each file."""
    manifest, out = read_manifest(_manifest_path(source)), Path(out).resolve()
    base = _base(manifest, mirror)
    files = manifest.files
    _check_destination(files, out)
    failures = []
    for number, file in enumerate(files, 1):
        path = out / file.path
        present = path.is_file() and sha256(path) == file.sha256
        report(f"[{number}/{len(files)}] {file.path}{' is already here' if present else ''}")
        try:
            if not present:
                _retrieve(base, file, path)
        except _Unavailable as error:
            failures.append(f"{file.path}: {error}")
    if failures:
        summary = (
            f"{len(failures)} of {len(files)} files could not be fetched from {base}; the rest are kept."
        )
        raise RunError("\n".join([summary, *failures]))
    for name, text in _companions(manifest).items():
        _write_keeping_edits(out / name, text, report)
    report(f"Licence: {manifest.license}. Credit: {manifest.credit}")
    return out / TABLE


def _manifest_path(source: Path | str) -> Path:
    known = shipped("data_manifests")
    if Path(source).is_file():
        return Path(source)
    if str(source) not in known:
        raise InputError(f"{source} is neither a manifest file nor one of: {listing(known)}.")
    return known[str(source)]


def _base(manifest: Manifest, mirror: Path | str | None) -> Path | str:
    """Return the folder or address to which the files' paths are relative."""
    if manifest.access:
        layout = "".join(f"\n  {line}" for line in manifest.access.layout)
        raise InputError(
            f"{manifest.name} cannot be downloaded without permission. Apply at {manifest.access.apply} "
            f"and then give its folder to `atlas build`. The folder should hold:{layout}"
        )
    base = os.fspath(mirror) if mirror else manifest.base_url
    if base is None:
        raise InputError(f"The manifest of {manifest.name} has no `base_url`. Name a copy with --mirror.")
    if base.startswith(("http://", "https://")):
        return base.rstrip("/") + "/"
    if not Path(base).is_dir():
        raise InputError(f"The mirror {base} is neither a folder nor an http(s) address.")
    return Path(base)


def _check_destination(files: list[RemoteFile], out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    if escaping := [f.path for f in files if not (out / f.path).parent.resolve().is_relative_to(out)]:
        raise InputError(f"A link inside {out} leads out of it, so {listing(escaping)} cannot be written.")


def _retrieve(base: Path | str, file: RemoteFile, path: Path) -> None:
    """Fetch one file, retrying after a temporary fault.

    A server that stays unreachable ends the whole run.
    """
    for pause in (*PAUSES, None):
        try:
            _copy_verified(base, file, path)
            return
        except urllib.error.HTTPError as error:
            error.close()
            if pause is None or (error.code < 500 and error.code not in (408, 429)):
                raise _Unavailable(f"the server answered {error.code} {error.reason}.") from error
        except urllib.error.URLError as error:
            if pause is None:
                raise RunError(
                    f"{base} cannot be reached: {error.reason}. Try later, or use --mirror."
                ) from error
        except (ConnectionError, TimeoutError, http.client.HTTPException) as error:
            if pause is None:
                raise _Unavailable("the connection dropped each time. Run the same command again.") from error
        time.sleep(pause)


def _copy_verified(base: Path | str, file: RemoteFile, path: Path) -> None:
    with _open(base, file) as stream, atomic(path) as temporary:
        with temporary.open("wb") as copy:
            while block := stream.read(2**20):
                copy.write(block)
                if copy.tell() > (math.inf if file.size is None else file.size):
                    raise _Unavailable(
                        f"it exceeds the manifest's {file.size:,} bytes, so its checksum differs."
                    )
        if getattr(stream, "length", None):  # what the server promised but did not send
            raise ConnectionError
        if (found := sha256(temporary)) != file.sha256:
            raise _Unavailable(f"its SHA-256 checksum is {found}, but the manifest has {file.sha256}.")


def _open(base: Path | str, file: RemoteFile) -> BinaryIO:
    if isinstance(base, str):
        return urllib.request.urlopen(base + urllib.parse.quote(file.path), timeout=TIMEOUT)
    if not (base / file.path).is_file():
        raise _Unavailable("the mirror does not have it.")
    return (base / file.path).open("rb")


def _companions(manifest: Manifest) -> dict[str, str]:
    """The text of the credit, the label names and the cohort table, by file name."""
    age = "age" if manifest.age_unit == "weeks" else f"age ({manifest.age_unit})"
    scans = [
        {"id": scan.id, **({} if scan.age is None else {age: scan.age})}
        | {column: file.path for column, file in scan.files.items()}
        | scan.metadata
        for scan in manifest.scans
    ]
    header = list(dict.fromkeys(column for scan in scans for column in scan))
    about = (
        manifest.name,
        manifest.description,
        f"Licence: {manifest.license}",
        f"Credit: {manifest.credit}",
    )
    return {
        CREDIT: "\n".join(filter(None, about)) + "\n",
        **({LABEL_NAMES: table_text(["index", "name"], manifest.labels.items())} if manifest.labels else {}),
        TABLE: table_text(header, ([scan.get(column) for column in header] for scan in scans)),
    }


def _write_keeping_edits(path: Path, text: str, report: Callable[[str], None]) -> None:
    if path.exists() and path.read_bytes() != text.encode():
        names = (path.with_stem(f"{path.stem}-previous{n or ''}") for n in itertools.count())
        kept = path.rename(next(name for name in names if not name.exists()))
        report(f"{path.name} differed from the manifest's, and was kept as {kept.name}")
    if not path.exists():
        with atomic(path) as temporary:
            temporary.write_bytes(text.encode())
