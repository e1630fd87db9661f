"""How the CPU kernels are compiled and cached, by several processes at once."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import resources
from typing import Any

import filelock
import numba

njit: Any = numba.njit  # typed loosely: it changes what a function takes
# Only kernels call these functions, and their wrappers for Python and C would be a fifth of all compiling.
INLINED: Any = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inline = njit(fastmath=True, error_model="numpy", **INLINED)

# The text of every file that a kernel may inline from.
_SOURCES = sorted(file.read_bytes() for file in resources.files(__package__).iterdir() if file.is_file())
_DIGEST = hashlib.sha256(b"".join(_SOURCES)).hexdigest()[:12]
_POLL = 0.01  # seconds

_ahead: list[Callable[[], object]] = []  # each compiles one kernel, unless another process is doing that


def kernel(function: Callable[..., Any], signature: tuple[Any, ...] = ()) -> Any:
    """Compile on first use: once per installation, or once per process if numba has nowhere to write.

    numba's cache takes no lock, and two processes that add to it at once can spoil it for good. So each
    kernel has a lock there, and a process that has waited for it finds the kernel in the cache.
    """
    # numba notices a change to the kernel's own file only. It names its cache files after the function.
    function.__qualname__ += f"_{_DIGEST}"
    options = {"nogil": True, "fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        dispatcher = njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)
    unguarded, path = dispatcher.compile, f"{dispatcher.stats.cache_path}/{function.__name__}.lock"

    def guarded(types: Any, timeout: float = 0) -> Any:
        with filelock.FileLock(path, timeout, mode=0o666, poll_interval=_POLL):
            return unguarded(types)

    def compile_or_help(types: Any) -> Any:
        """Workers need the same kernels at the same time. Instead of waiting, one compiles the next."""
        while _ahead:
            with suppress(filelock.Timeout):
                return guarded(types)
            with suppress(filelock.Timeout, IndexError):  # another thread may have taken the last
                _ahead.pop()()
        return guarded(types, -1)

    dispatcher.compile, dispatcher.usual_signature = compile_or_help, signature
    if signature:
        _ahead.append(partial(guarded, signature))
    return dispatcher


def usual_kernel(*signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """A `kernel` that is slow to compile and that every build calls with arguments of these types."""
    return partial(kernel, signature=signature)
