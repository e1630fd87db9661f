"""Probability maps as NIfTI files, at a cost that depends on the label's extent and not on the grid's.

A map is stored as 16-bit integers scaled by 2⁻¹⁵. Most of its planes are zero. Fully flushed deflate blocks
can be concatenated, so runs of zeros are compressed once and reused in every file.
"""

import io
import struct
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from isal import igzip, isal_zlib

from atlas.geometry.grid import Grid
from atlas.groupwise.template import Patch
from atlas.io.files import atomic
from atlas.io.images.compression import deflate
from atlas.io.images.shear import is_sheared, straightened
from atlas.io.images.volumes import nifti_image

LEVELS = 2**15

_GZIP_START = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
_LAST_BLOCK = b"\x03\0"
_OFFSET = 352  # of the voxels in a NIfTI-1 file
EMPTY = Patch((0, 0, 0), np.zeros((0, 0, 0), np.float32))


def write_probability(path: Path, patch: Patch | None, grid: Grid) -> None:
    """Write an ordinary .nii.gz file on the whole of `grid`, zero outside `patch`."""
    patch = patch or EMPTY
    if is_sheared(grid):
        whole = np.zeros(grid.shape, np.float32)
        whole[patch.box] = patch.values
        whole, grid = straightened(whole, grid)
        patch = Patch((0, 0, 0), whole)
    (x, y, z), first, count = grid.shape, patch.start[2], patch.values.shape[2]
    planes = np.zeros((count, y, x), "<u2")
    planes[:, patch.box[1], patch.box[0]] = np.rint(np.clip(patch.values.T, 0, 1) * LEVELS)
    parts = [
        _deflated(_header(grid.shape, grid.affine.tobytes())),
        *_zeros(2 * x * y * first),
        _deflated(planes.tobytes()),
        *_zeros(2 * x * y * (z - first - count)),
    ]
    checksum = 0
    for _, part_checksum, length in parts:
        checksum = isal_zlib.crc32_combine(checksum, part_checksum, length)
    end = struct.pack("<II", checksum, (_OFFSET + 2 * x * y * z) % 2**32)
    with atomic(path) as temporary:
        temporary.write_bytes(b"".join([_GZIP_START, *(part[0] for part in parts), _LAST_BLOCK, end]))


def read_probability(path: Path, shape: tuple[int, int, int]) -> Patch | None:
    """Read the non-zero part of a map, or return None if it is all zero."""
    planes = np.frombuffer(igzip.decompress(path.read_bytes()), "<u2", offset=_OFFSET).reshape(shape[::-1])
    z = np.flatnonzero(planes.reshape(len(planes), -1).max(1))
    if not z.size:
        return None
    planes = planes[z[0] : z[-1] + 1]
    outline = planes.max(0)
    x, y = np.flatnonzero(outline.max(0)), np.flatnonzero(outline.max(1))
    values = np.array(planes[:, y[0] : y[-1] + 1, x[0] : x[-1] + 1].T, np.float32, order="C")
    return Patch((int(x[0]), int(y[0]), int(z[0])), values / np.float32(LEVELS))


@lru_cache(4)
def _header(shape: tuple[int, int, int], affine: bytes) -> bytes:
    grid = Grid(shape, np.frombuffer(affine).reshape(4, 4))
    header = nifti_image(np.broadcast_to(np.uint16(0), shape), grid).header
    header.set_slope_inter(1 / LEVELS, 0)
    header.set_data_offset(_OFFSET)
    with io.BytesIO() as file:
        header.as_byteswapped("<").write_to(file)
        return file.getvalue().ljust(_OFFSET, b"\0")


def _deflated(content: bytes) -> tuple[bytes, int, int]:
    """Return self-contained deflate blocks, with the content's checksum and length."""
    return deflate(content), isal_zlib.crc32(content), len(content)


def _zeros(length: int) -> list[tuple[bytes, int, int]]:
    return [_zero_run(power) for power in range(length.bit_length()) if length >> power & 1]


@cache
def _zero_run(power: int) -> tuple[bytes, int, int]:
    return _deflated(bytes(1 << power))
