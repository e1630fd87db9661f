"""Files that appear whole or not at all, their checksums, and their names."""

import hashlib
import os
import re
import sys
import unicodedata
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

_LONGEST_STEM = 120


@contextmanager
def atomic(path: Path | str) -> Iterator[Path]:
    """Yield a temporary path with the same ending; it replaces `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".tmp-{uuid.uuid4().hex[:12]}-{path.name}")
    try:
        yield temporary
        temporary.replace(path)
    except OSError as error:
        if error.errno and (error.filename is None or str(error.filename) == str(temporary)):
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def sha256(path: Path | str) -> str:
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_stem(id: str) -> str:
    """An ID as a safe file-name stem. Ordinary IDs are unchanged, and distinct IDs stay distinct."""
    stem = re.sub(r"^[.-]|[^\w.+-]", lambda match: "".join(f"%{b:02X}" for b in match[0].encode()), id)
    if len(stem.encode()) <= _LONGEST_STEM:
        return stem
    start = stem.encode()[: _LONGEST_STEM - 17].decode(errors="ignore")
    return f"{start}~{hashlib.sha256(id.encode()).hexdigest()[:16]}"


def locate(text: str, folder: Path) -> Path:
    """The absolute path that `text` names from `folder`, whether or not it exists.

    Windows and macOS overlook backslashes, letter case and the encoding of accents. So does this, if
    the path as typed does not exist and just one other fits.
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
    """How a file in `folder` should name `path`: relatively, unless they share only the root."""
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
    entries: dict[str, list[Path]] = {}
    for entry in folder.iterdir():
        entries.setdefault(caseless(entry.name), []).append(entry)
    return entries


def caseless(name: str) -> str:
    """For comparing: without letter case, and with accents encoded in one way."""
    return unicodedata.normalize("NFC", name).casefold()
