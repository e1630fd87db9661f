"""A lock that allows one run at a time in a work folder."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from atlas.errors import InputError
from atlas.execution.progress import Progress

LEASE = 20.0  # seconds without renewal, after which a run counts as dead
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def hold_folder(folder: Path, progress: Progress) -> Iterator[None]:
    """Lock the folder, or raise InputError if another run holds it.

    The system frees a lock when its holder dies. On a file system without locks, the holder keeps renewing a
    lease instead.
    """
    with ExitStack() as stack:
        try:
            try:
                stack.enter_context(
                    filelock.FileLock(folder / "atlas.lock", timeout=0, fallback_to_soft=False)
                )
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                lease = folder / "atlas.lease"
                if lease.exists():
                    progress.note(
                        f"Waiting up to {1.5 * LEASE:.0f} s to see if another run still uses {folder}."
                    )
                stack.enter_context(filelock.SoftFileLease(lease, lease_duration=LEASE, timeout=1.5 * LEASE))
        except filelock.Timeout:
            raise InputError(
                f"Another run is using {folder}. Wait for it, or choose another --out."
            ) from None
        yield
