"""The work store: one file per finished task, named by the task's key.

A file is an uncompressed .npz archive, so entries are read singly and each carries a checksum.
"""

import errno
import json
import math
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from atlas.errors import InputError, RunError
from atlas.execution.site import is_visible
from atlas.execution.tasks import Task
from atlas.io.files import atomic

FORMAT_VERSION = 1

_INDEX = "index.json"
_ARRAY, _WHERE = "$array", "$where"
_LEAST_PACKED = 4096  # values
_RESULT = re.compile(r"(?P<key>[0-9a-f]{32})(?P<kept>\.kept)?\.npz")


class DamagedResult(RunError):
    """A work file is missing, truncated or corrupt. The only argument is its path."""

    def __str__(self) -> str:
        return f"The work file {self.args[0]} is missing or damaged. Run `atlas build` again to redo it."


class Stored(Mapping[str, Any]):
    """A task's result, read entry by entry when asked for. Each access gives a fresh, writable copy."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def open(cls, path: Path | str) -> "Stored":
        """The result in a work file. Raises DamagedResult at once if it is missing or truncated."""
        stored = cls(Path(path))
        len(stored)
        return stored

    def __getitem__(self, name: str) -> Any:
        return self.resolve(self.tree[name])

    def __contains__(self, name: object) -> bool:
        return name in self.tree

    def __iter__(self) -> Iterator[str]:
        return iter(self.tree)

    def __len__(self) -> int:
        return len(self.tree)

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return Stored, (self.path,)

    def __repr__(self) -> str:
        return f"Stored({str(self.path)!r})"

    def is_intact(self, *, thorough: bool = False) -> bool:
        """Whether the file is there and complete; if `thorough`, also whether every checksum holds."""
        try:
            fresh, stamp = Stored(self.path), _stamp(self.path)
            fresh._index = _read_index(self.path) if thorough else _remembered_index(self.path, stamp)
            if thorough:
                fresh.resolve(fresh.tree)
        except DamagedResult:
            return False
        return True

    @cached_property
    def _index(self) -> dict[str, Any]:
        return _remembered_index(self.path, _stamp(self.path))

    @property
    def tree(self) -> dict[str, Any]:
        """The entries, with a reference in place of each array. Other readers share it: never change it."""
        if self._index["format_version"] > FORMAT_VERSION:
            raise InputError(f"{self.path} was written by a later version of atlas. Upgrade to read it.")
        return self._index["entries"]

    def resolve(self, value: Any) -> Any:
        """A part of `tree`, with its arrays read."""
        with self.reader() as read:
            return read(value)

    @contextmanager
    def reader(self) -> Iterator[Callable[[Any], Any]]:
        """Yield a function like `resolve`, which opens the file only once."""
        with _reading(self.path):
            archive = zipfile.ZipFile(self.path)

        def array(name: str) -> np.ndarray:
            with _reading(self.path):
                return _array(archive.read(name))

        with archive:
            yield partial(_resolved, array)


def _resolved(array: Callable[[str], np.ndarray], value: Any) -> Any:
    if isinstance(value, list):
        return [_resolved(array, item) for item in value]
    if not isinstance(value, dict):
        return value
    if _ARRAY not in value:
        return {name: _resolved(array, item) for name, item in value.items()}
    values = array(value[_ARRAY])
    return (
        _unpacked(array(value[_WHERE]), values, value["shape"], value.get("fill", 0))
        if _WHERE in value
        else values
    )


def _array(content: bytes) -> np.ndarray:
    """The array of a .npy file. `np.load` parses every header anew, which slows a build."""
    start = content.index(b"\n") + 1
    shape, _, kind = _header(content[np.lib.format.MAGIC_LEN : start])
    return np.frombuffer(content, kind, offset=start).reshape(shape).copy()


@lru_cache(4096)
def _header(content: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    return np.lib.format.read_array_header_1_0(BytesIO(content))


def _unpacked(bits: np.ndarray, values: np.ndarray, shape: list[int], fill: int) -> np.ndarray:
    from atlas.ops.cpu.packing import unpack  # numba is slow to import, and a plan does not need it

    if values.dtype == bool:
        return np.unpackbits(bits, count=math.prod(shape)).view(bool).reshape(shape)
    whole, words = (np.ones if fill else np.zeros)(8 * len(bits), values.dtype), f"u{values.itemsize}"
    unpack(bits, values.view(words), whole.view(words))
    return whole[: math.prod(shape)].reshape(shape)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn the errors that a missing or damaged file causes into DamagedResult."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile has many types for them. EINVAL is an offset before the start
        if getattr(error, "errno", None) not in (None, errno.ENOENT, errno.EINVAL):
            raise
        raise DamagedResult(path) from error


def _stamp(path: Path) -> tuple[int, ...]:
    if not is_visible(path):
        raise DamagedResult(path)
    with _reading(path):
        status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(256)
def _remembered_index(path: Path, _version: tuple[int, ...]) -> dict[str, Any]:
    return _read_index(path)


def _read_index(path: Path) -> dict[str, Any]:
    with _reading(path), zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(_INDEX))


def write_result(path: Path, result: Mapping[str, Any]) -> None:
    """Store a dict of arrays, tensors and JSON values, nested to any depth. The write is atomic.

    An array that occurs twice is stored once. One with many zeros or ones, such as a stripped brain or a
    template's support, is stored as one bit for each value that says whether it differs, and those that do.
    """
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        written: dict[str, tuple[np.ndarray, Any]] = {}  # by place in memory, which the array keeps occupied

        def write(array: np.ndarray) -> str:
            name = f"{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, np.lib.format.header_data_from_array_1_0(array))
                member.write(array.reshape(-1).view(np.uint8).data)
            return name

        def pack(array: np.ndarray) -> dict[str, Any]:
            flat = array.reshape(-1)
            if flat.size < _LEAST_PACKED:
                return {_ARRAY: write(array)}
            if flat.dtype == bool:
                return {_ARRAY: write(flat[:0]), _WHERE: write(np.packbits(flat)), "shape": array.shape}
            share, fill = max((np.mean(flat[::509] == fill), fill) for fill in (0, 1))
            if share < 0.25:
                return {_ARRAY: write(array)}
            kind = np.uint16 if flat.dtype == np.float16 else flat.dtype  # numpy compares halves slowly
            where = flat.view(kind) != flat.dtype.type(fill).view(kind)
            return {
                _ARRAY: write(flat[where]),
                _WHERE: write(np.packbits(where)),
                "shape": array.shape,
                "fill": fill,
            }

        def encode(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            if hasattr(value, "detach"):  # a tensor, detected without importing torch
                value = value.detach().cpu().numpy()
            if not isinstance(value, np.ndarray) or value.dtype.hasobject:
                raise TypeError(f"A {type(value).__name__} cannot be part of a task's result.")
            if (place := str(value.__array_interface__)) not in written:
                written[place] = value, pack(np.asarray(value, order="C"))
            return written[place][1]

        index = json.dumps({"format_version": FORMAT_VERSION, "entries": dict(result)}, default=encode)
        archive.writestr(zipfile.ZipInfo(_INDEX), index)


@dataclass(frozen=True)
class Store:
    """The results under a work folder."""

    work: Path

    @property
    def folder(self) -> Path:
        return self.work / f"results-v{FORMAT_VERSION}"

    def result(self, task: Task) -> Stored:
        return Stored(self.folder / (f"{task.key}.kept.npz" if task.keep else f"{task.key}.npz"))

    def kept(self) -> set[str]:
        """The keys of the results made with `keep`."""
        return {path.name.partition(".")[0] for path in self.folder.glob("*.kept.npz")}

    def remove_temporaries(self) -> None:
        """Delete the half-written results and run markers that an interrupted run leaves behind."""
        for path in (*self.folder.glob(".tmp-*.npz"), *self.folder.glob(".run-*")):
            path.unlink(missing_ok=True)

    def prune(self, keys: Collection[str], *, spare_kept: bool) -> None:
        """Delete the results whose keys are not in `keys`. Files that are not results are left alone."""
        for path in self.folder.iterdir():
            match = _RESULT.fullmatch(path.name)
            if match and match["key"] not in keys and not (spare_kept and match["kept"]):
                path.unlink(missing_ok=True)
