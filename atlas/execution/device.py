"""Which device a process computes on."""

import ctypes
import functools
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TYPE_CHECKING

from atlas.errors import InputError, RunError

if TYPE_CHECKING:
    import torch

CHOICES = ("auto", "cpu", "cuda")

_current: ContextVar[str] = ContextVar("device", default="cpu")


def current() -> "torch.device":
    """The device of the running task; the CPU outside any."""
    import torch

    return torch.device(_current.get())


def check_request(request: str) -> None:
    if request not in CHOICES:
        raise InputError(f"The device must be one of {', '.join(CHOICES)}, not {request!r}.")


def visible_gpus(request: str) -> list[str]:
    """The GPUs to share out, as CUDA_VISIBLE_DEVICES would name them; none if the CPU is to be used."""
    if choose(request) == "cpu":
        return []
    import torch

    count, listed = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return [name.strip() for name in listed.split(",")][:count] if listed else list(map(str, range(count)))


@functools.cache
def _has_driver() -> bool:
    """Whether NVIDIA's driver is installed. Without it there is no need to wait for torch's answer."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def choose(request: str) -> str:
    """`cpu` or `cuda`, for a request of `auto`, `cpu` or `cuda` in this process."""
    check_request(request)
    if request == "cpu" or (request == "auto" and not _has_driver()):
        return "cpu"
    import torch

    if torch.cuda.is_available():
        return "cuda"
    if request == "auto":
        return "cpu"
    cause = (
        "torch finds no GPU. Check `nvidia-smi` and CUDA_VISIBLE_DEVICES"
        if torch.version.cuda
        else f"torch {torch.__version__} was built without it. Install a CUDA build of torch"
    )
    raise InputError(f"CUDA was asked for, but {cause}, or use --device cpu.")


@contextmanager
def using(request: str) -> Iterator[None]:
    """Make the requested device current, and explain it if its memory runs out."""
    token = _current.set(choose(request))
    try:
        with _precision():
            yield
    except RuntimeError as error:
        if "DefaultCPUAllocator" in str(error):
            raise MemoryError from error
        if "out of memory" not in str(error) or isinstance(error, RunError):
            raise
        raise RunError(
            "The GPU ran out of memory. Use a coarser resolution, one worker per GPU, or --device cpu."
        ) from error
    finally:
        _current.reset(token)


def _precision() -> AbstractContextManager[None]:
    if _current.get() == "cpu":
        return nullcontext()
    from atlas.ops.precision import full_float32

    return full_float32()
