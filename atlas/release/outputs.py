"""Output folders and JSON, shared by the commands that use a release."""

import json
import os
from pathlib import Path
from typing import Any

from atlas.errors import InputError
from atlas.io.path_length import check_length

_USUAL_NAME = 40  # characters. A longer one is checked when it is written


def output_folder(out: Path | str, release: Path | None = None, *, make: bool = True) -> Path:
    """Return the folder for results, which must not lie in the release. Unless told not to, make it."""
    folder = Path(out).absolute()
    if release is not None and folder.resolve().is_relative_to(release.resolve()):
        raise InputError(f"{folder} lies in the release, which must stay as it is. Choose another --out.")
    check_length(folder / ("x" * _USUAL_NAME))
    there = folder if make else next(path for path in (folder, *folder.parents) if path.exists())
    try:
        there.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from error
    if not os.access(there, os.W_OK):
        raise InputError(f"{folder} is read-only. Choose another --out.")
    return folder


def json_bytes(record: Any) -> bytes:
    return (json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode()
