"""Checks paths against Windows's limit of 259 characters, which its own error reports as "not found"."""

import os
import sys
from functools import cache

from atlas.errors import InputError

_WINDOWS_LIMIT = 259


def check_length(*paths: os.PathLike[str]) -> None:
    """Raise InputError if any of the paths is too long for this system."""
    longest = max(map(os.fspath, paths), key=len)
    if advice := too_long(longest):
        raise InputError(f"A file such as {longest} cannot be written. {advice}")


def too_long(path: str | os.PathLike[str]) -> str | None:
    """Return the cause and the remedy if the path is too long for this system, otherwise None."""
    text = str(path)
    if (limit := path_limit()) is None or text.startswith("\\\\?\\"):
        return None
    if (length := len(os.path.abspath(text))) <= limit:  # noqa: PTH100 (Windows also drops `..` first)
        return None
    return (
        f"That path has {length} characters, and Windows allows {limit}. Use a folder with a shorter path, "
        "or turn on long paths (LongPathsEnabled in the registry)."
    )


@cache
def path_limit() -> int | None:
    if sys.platform != "win32":
        return None
    import winreg

    try:
        with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, r"SYSTEM\CurrentControlSet\Control\FileSystem") as key:
            return None if winreg.QueryValueEx(key, "LongPathsEnabled")[0] else _WINDOWS_LIMIT
    except OSError:
        return _WINDOWS_LIMIT
