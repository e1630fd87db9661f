"""The list of a release's files with their SHA-256 sums, in the format of `sha256sum`."""

import re
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from atlas.errors import InputError
from atlas.io.files import sha256
from atlas.release.layout import CHECKSUMS

_LINE = re.compile(r"([0-9a-f]{64}) [ *](.+)")
_THREADS = 4


def list_files(root: Path) -> list[str]:
    """Every file and link below `root`, in a fixed order. Links to folders are not followed."""
    paths = (path for path in root.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(root).as_posix() for path in paths)


def take_checksums(root: Path, names: list[str]) -> dict[str, str | None]:
    """Return the SHA-256 sum of each named file, or None for one that cannot be read."""

    def checksum(name: str) -> str | None:
        try:
            return sha256(root / name) if (root / name).is_file() else None
        except OSError:
            return None

    with ThreadPoolExecutor(_THREADS) as pool:
        return dict(zip(names, pool.map(checksum, names), strict=True))


def format_checksums(sums: Mapping[str, str | None]) -> bytes:
    return "".join(f"{sums[name]}  {name}\n" for name in sorted(sums)).encode()


def read_checksums(root: Path) -> dict[str, str]:
    path = root / CHECKSUMS
    if not path.is_file():
        raise InputError(f"{path} is missing, so the release cannot be checked. Copy the release again.")
    lines = [_LINE.fullmatch(line) for line in path.read_text("utf-8", "replace").splitlines()]
    sums = {line[2]: line[1] for line in lines if line and _is_inside(line[2])}
    if not sums or len(sums) < len(lines):
        raise InputError(f"{path} is damaged, so the release cannot be checked. Copy the release again.")
    return sums


def _is_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts and "\0" not in name
