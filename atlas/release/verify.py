"""Checking a copy of a release."""

import json
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from atlas.errors import InputError
from atlas.release.checksums import list_files, read_checksums, take_checksums
from atlas.release.layout import CHECKSUMS, EDITED, Layout, find_release, is_editable, velocity
from atlas.release.model_file import MODEL_FILE, check_format, parse_model


def verify(release: Path | str) -> list[str]:
    """Check that a release is complete and unchanged, by comparing its files with their checksums.

    - `release`: A release's folder, the output folder of `build`, or a zip archive from `package`.

    Returns the names of any extra files, which lie in the folder but do not belong to the release. Raises
    `InputError`, with one message for each file, if files are missing or have changed.
    """
    path = Path(release)
    if path.is_file() and path.suffix == ".zip":
        return _verify_archive(path)
    return _verify_folder(find_release(path), path)


def _verify_folder(root: Path, origin: Path) -> list[str]:
    with suppress(OSError, UnicodeError, json.JSONDecodeError):  # damage is reported below, with any other
        check_format(json.loads((root / MODEL_FILE).read_bytes()), origin)
    expected, present = read_checksums(root), list_files(root)
    found = take_checksums(root, list(expected))
    problems = [
        f"{name} {'has changed' if found[name] else 'is missing or cannot be read'}."
        for name in expected
        if found[name] != expected[name]
    ]
    if problems:
        is_edited = any(is_editable(name) and found[name] not in (None, expected[name]) for name in expected)
        raise InputError(*problems, *[EDITED] * is_edited)
    if not _is_complete(root, expected):
        raise InputError(
            f"{CHECKSUMS} has changed: it leaves out files of the atlas. Copy the release again."
        )
    return [name for name in present if name not in expected and name != CHECKSUMS]


def _is_complete(root: Path, listed: dict[str, str]) -> bool:
    """Whether the list has the model, templates, growth, and the file that truncation would lose first."""
    if MODEL_FILE not in listed:
        return False
    model = parse_model((root / MODEL_FILE).read_bytes(), root)
    names = Layout(model)
    needed = [names.image(k, channel) for k, knot in enumerate(model.knots) for channel in knot.channels]
    needed += [*map(velocity, range(len(model.knots) - 1)), names.shared("volumes.tsv")]
    return all(name in listed for name in needed)


def _verify_archive(path: Path) -> list[str]:
    with TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                for member in archive.infolist():
                    with suppress(zipfile.BadZipFile, zlib.error, EOFError):  # its checksum will name it
                        archive.extract(member, folder)
        except zipfile.BadZipFile:
            raise InputError(f"{path} is truncated, or not a zip archive. Copy it again.") from None
        lists = list(Path(folder).glob(f"*/{CHECKSUMS}"))
        if len(lists) != 1:
            raise InputError(f"{path} is not an archive of one release, as `atlas release` writes it.")
        return _verify_folder(lists[0].parent, path)
