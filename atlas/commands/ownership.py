"""The one rule for what a command may replace or delete in its output folder: its own earlier results.

A hidden record in the folder names the command, and gives the checksum of each file that it wrote. So a
result that the user has edited is the user's file.
"""

import json
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from atlas.commands.unrecorded import recognise
from atlas.errors import InputError
from atlas.io.cohort.model import Scan
from atlas.io.files import atomic, sha256, when_closed
from atlas.io.text.strings import listing
from atlas.release.checksums import take_checksums
from atlas.release.outputs import json_bytes

FORMAT_VERSION = 1
RECORD = ".atlas-outputs.json"
SINGLE_FILES = ".atlas-files.sha256"  # of `apply`, which writes one file into any folder

Checksums = dict[str, str | None]  # by path within the folder. None stands for any content


@dataclass(frozen=True)
class Outputs:
    """The files that one run of `command` may write into `folder`, and the `inputs` that it reads."""

    command: str
    folder: Path
    names: Collection[str]
    inputs: Collection[object] = ()  # only paths among them count

    def check(self) -> Checksums:
        """Return the command's earlier results, or raise InputError if it would replace any other file."""
        command, recorded = _read(self.folder) or recognise(self.folder) or (self.command, {})
        found = take_checksums(self.folder, [name for name in recorded if self._is_inside(name)])
        ours: Checksums = {name: own for name, own in found.items() if own and recorded[name] in (own, None)}
        if ours and command != self.command:
            raise InputError(f"{self.folder} holds the results of `atlas {command}`. Choose another --out.")
        read = {Path(path).resolve() for path in self.inputs if isinstance(path, str | os.PathLike)}
        ours = {name: own for name, own in ours.items() if (self.folder / name).resolve() not in read}
        kinds: dict[str, list[str]] = {}
        for name in self.names:
            if name not in ours and os.path.lexists(path := self.folder / name):
                why = "changed since atlas wrote them" if name in recorded else "not written by atlas"
                kinds.setdefault("inputs of this run" if path.resolve() in read else why, []).append(name)
        if kinds:
            raise InputError(
                *(
                    f"Files in {self.folder} would be replaced, and they are {kind}: {listing(names)}. "
                    "Move them, or choose another --out."
                    for kind, names in kinds.items()
                )
            )
        return ours

    def check_with_release(self) -> None:
        """As `check`, for a command that also replaces the folder `release`."""
        self.check()
        if (self.folder / "release").exists() and (_read(self.folder) or [None])[0] != self.command:
            raise InputError(
                f"{self.folder / 'release'} would be replaced, and `atlas {self.command}` did not write it. "
                "Move it, or choose another --out."
            )

    @contextmanager
    def writing(self) -> Iterator[Checksums]:
        """Check, and claim the names. If the block succeeds, delete the earlier results that it left.

        What it yields then holds the checksums of the results.
        """
        earlier = self.check()
        stamps = {name: _stamp(self.folder / name) for name in earlier}
        self._record(earlier | dict.fromkeys(self.names))  # stands if the run is killed
        results: Checksums = {}
        try:
            yield results
            for name in earlier:
                if _stamp(self.folder / name) == stamps[name]:
                    _delete(self.folder, name)
        finally:
            found = take_checksums(self.folder, sorted({*earlier, *self.names}))
            results |= {name: own for name, own in found.items() if own}
            with suppress(OSError):  # on a full disk, the first record stands
                self._record(results)

    def _record(self, files: Checksums) -> None:
        if not files:
            (self.folder / RECORD).unlink(missing_ok=True)
            return
        with atomic(self.folder / RECORD) as temporary:
            record = {"format_version": FORMAT_VERSION, "command": self.command, "files": files}
            temporary.write_bytes(json_bytes(record))

    @staticmethod
    def _is_inside(name: str) -> bool:
        return not Path(name).anchor and ".." not in Path(name).parts


def discard(command: str, folder: Path, inputs: Collection[object]) -> None:
    """Delete the results of `command` in a folder, and the folder if nothing else is in it."""
    with suppress(InputError), Outputs(command, folder, (), inputs).writing():
        pass
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def single_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path for `path`, which it replaces only if that is ours or has the same content."""
    log = path.with_name(SINGLE_FILES)

    def line(file: Path) -> bytes:
        return f"{sha256(file)}  ".encode() + os.fsencode(path.name)

    with atomic(path) as temporary:
        yield temporary
        known, new = log.read_bytes().splitlines() if log.exists() else [], line(temporary)
        if os.path.lexists(path) and not (path.is_file() and line(path) in (*known, new)):
            raise InputError(
                f"{path} would be replaced, and is not as this command wrote it. "
                "Move it, or choose another --out."
            )
        if new not in known:
            with log.open("ab") as file:  # several runs may write into one folder at once
                file.write(new + b"\n")


def files_of(scans: Iterable[Scan]) -> list[Path]:
    return [path for scan in scans for path in scan.files.values()]


def _read(folder: Path) -> tuple[str, Checksums] | None:
    try:
        record = json.loads((folder / RECORD).read_bytes())
        return record["command"], dict(record["files"])
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _stamp(path: Path) -> tuple[int, int] | None:
    """It changes when a file is replaced."""
    return ((status := path.stat()).st_ino, status.st_mtime_ns) if path.exists() else None


def _delete(folder: Path, name: str) -> None:
    when_closed(folder / name, (folder / name).unlink)
    with suppress(OSError):  # a folder that is not empty
        for parent in Path(name).parents[:-1]:
            (folder / parent).rmdir()
