"""How the CPU kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from importlib import resources
from typing import Any

import numba

njit: Any = numba.njit  # typed loosely: it changes what a function takes
inline = njit(fastmath=True, error_model="numpy", forceinline=True)

# The text of every file that a kernel may inline from.
_SOURCES = sorted(file.read_bytes() for file in resources.files(__package__).iterdir() if file.is_file())
_DIGEST = hashlib.sha256(b"".join(_SOURCES)).hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use: once per installation, or once per process if numba has nowhere to write."""
    # numba notices a change to the kernel's own file only. It names its cache files after the function.
    function.__qualname__ += f"_{_DIGEST}"
    options = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)
