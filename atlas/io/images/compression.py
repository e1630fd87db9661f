"""Fast compression that gives the same bytes for the same content.

ISA-L's output varies with the compressor's address in memory, a few times in ten thousand, unless the
stream's first few bytes are flushed on their own.
"""

from typing import Any

from isal import igzip, isal_zlib

_OPENING = 16  # bytes: with 1 or 256 the output still varies


class GzipWriter(igzip.IGzipFile):
    """A reproducible gzip writer, which stores no file name or date."""

    def __init__(self, file: Any) -> None:
        super().__init__("", "wb", 1, file, mtime=0)
        self._begun = False

    def write(self, data: Any) -> int:
        if self._begun or not len(data):
            return super().write(data)
        self._begun = True
        first = super().write(bytes(data)[:_OPENING])
        self.flush()
        return first + super().write(bytes(data)[_OPENING:])


def deflate(content: bytes) -> bytes:
    """Compress to raw, self-contained deflate blocks that end on a byte boundary."""
    compressor, view = isal_zlib.compressobj(1, wbits=-15), memoryview(content)
    first = compressor.compress(view[:_OPENING]) + compressor.flush(isal_zlib.Z_SYNC_FLUSH)
    return first + compressor.compress(view[_OPENING:]) + compressor.flush(isal_zlib.Z_FULL_FLUSH)
