"""Atomic writing of files, their checksums, and safe file names."""

import hashlib
import os
import re
import sys
import time
import unicodedata
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

from atlas.errors import InputError, RunError
from atlas.io.path_length import check_length

_LONGEST_STEM = 120
_WINDOWS_RESERVED = r"(?i)^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)).|\.$"  # device names, and a final dot
_IN_USE = (5, 32)  # Windows's codes: access denied, sharing violation
_RETRY_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)  # seconds between attempts


@contextmanager
def atomic(path: Path | str) -> Iterator[Path]:
    """Yield a temporary path with the same ending; it replaces `path` if the block succeeds."""
    path = Path(path)
    temporary = path.with_name(f".tmp-{uuid.uuid4().hex[:12]}{''.join(path.suffixes[-2:])}")
    check_length(path, temporary)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield temporary
        when_closed(path, lambda: temporary.replace(path))
    except OSError as error:
        if error.errno and (error.filename is None or str(error.filename) == str(temporary)):
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def when_closed(path: Path, change: Callable[[], object]) -> None:
    """Call `change` to rename, replace or delete `path`, retrying while Windows reports it as open.

    Virus scanners and the search index open each new file for a moment.
    """
    for pause in (0, *_RETRY_PAUSES):
        if pause:
            time.sleep(pause)
        try:
            change()
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
    raise RunError(
        f"{path} cannot be replaced: it is read-only, or another program has it or a file in it open. "
        "Close that program, and run the same command again."
    )


def sha256(path: Path | str) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_stem(id: str) -> str:
    """An ID as a safe file-name stem. Ordinary IDs are unchanged, and distinct IDs stay distinct."""
    unsafe = (f"{_WINDOWS_RESERVED}|" if sys.platform == "win32" else "") + r"^[.-]|[^\w.+-]"
    stem = re.sub(unsafe, lambda match: "".join(f"%{b:02X}" for b in match[0].encode()), id)
    return stem if len(stem.encode()) <= _LONGEST_STEM else _with_digest(stem, id)


def file_stems(ids: Iterable[str], beside: Iterable[str] = ()) -> dict[str, str]:
    """Each ID's `file_stem`, distinct even on a disk that ignores case, as those of macOS and Windows do.

    Of `a` and `A`, the lower-case one keeps its name and the other gets a digest, on every system.
    Raise InputError for an ID that is one of the names `beside`, which other outputs have.
    """
    stems, taken = {}, set[str]()
    for id in sorted(set(ids), reverse=True):
        stem = file_stem(id)
        stems[id] = _with_digest(stem, id) if caseless(stem) in taken else stem
        taken.add(caseless(stem))
    others = set(map(caseless, beside))
    if clashes := sorted(id for id in stems if caseless(file_stem(id)) in others):
        raise InputError(
            *(f"The ID '{id}' is also the name of an output file. Give the scan another." for id in clashes)
        )
    return stems


def _with_digest(stem: str, id: str) -> str:
    start = stem.encode()[: _LONGEST_STEM - 17].decode(errors="ignore")
    return f"{start}~{hashlib.sha256(id.encode()).hexdigest()[:16]}"


def locate(text: str, folder: Path) -> Path:
    """Return the absolute path that `text` names from `folder`, whether or not it exists.

    If the path as typed does not exist, backslashes, letter case and the encoding of accents are ignored, as
    on Windows and macOS, provided that exactly one file then matches.
    """
    typed = _absolute(text, folder)
    if os.path.lexists(typed):
        return typed
    portable = _absolute(text.replace("\\", "/"), folder)
    found = Path(portable.anchor)
    for part in portable.parts[1:]:
        matches = [found / part] if os.path.lexists(found / part) else _entries_like(part, found)
        if len(matches) != 1:
            return portable
        found = matches[0]
    return found


def relative_path(path: Path, folder: Path) -> str:
    """Return `path` relative to `folder`, or absolute if they share only the root."""
    folder, path = folder.resolve(), path.parent.resolve() / path.name
    if path.parts[:2] != folder.parts[:2]:
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()


def _absolute(text: str, folder: Path) -> Path:
    # The last part is not resolved: git-annex and DataLad link to names that say nothing of the format.
    if sys.getfilesystemencoding() == "ascii":  # a bare locale, as in cluster jobs; names are still UTF-8
        text = os.fsdecode(text.encode(errors="surrogateescape"))
    path = folder / os.path.expanduser(text.replace("\0", ""))  # noqa: PTH111 (Path's version can raise)
    return Path(os.path.realpath(path.parent)) / path.name


def _entries_like(name: str, folder: Path) -> list[Path]:
    try:
        return _entries(folder, folder.stat().st_mtime_ns).get(caseless(name), [])
    except OSError:
        return []


@lru_cache(maxsize=16)  # a table with one wrong path usually has thousands
def _entries(folder: Path, modified: int) -> dict[str, list[Path]]:
    """Return a folder's entries by caseless name. `modified` only serves to invalidate the cache."""
    entries: dict[str, list[Path]] = {}
    for entry in folder.iterdir():
        entries.setdefault(caseless(entry.name), []).append(entry)
    return entries


def caseless(name: str) -> str:
    """Normalise a name's letter case and the encoding of its accents, for comparing."""
    return unicodedata.normalize("NFC", name).casefold()
