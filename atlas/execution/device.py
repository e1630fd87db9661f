"""Which device a process computes on, and whether a GPU can be trusted."""

import ctypes
import functools
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar, cast

from atlas.errors import InputError, RunError
from atlas.execution.progress import Progress

if TYPE_CHECKING:
    import torch

CHOICES = ("auto", "cpu", "cuda")
_COMPUTE_MODE = 20  # the driver's CU_DEVICE_ATTRIBUTE_COMPUTE_MODE

Command = TypeVar("Command", bound=Callable[..., Any])

_current: ContextVar[str] = ContextVar("device", default="cpu")
_proven = False  # whether this process's GPU has passed every self-test, and has not failed since
_unfused: str | None = None


class GpuError(RunError):
    """The GPU is too small, busy or faulty. The only argument says which."""

    def __str__(self) -> str:
        return f"{self.args[0]} Use --device cpu, or a GPU with more free memory."


def falls_back_to_cpu(command: Command) -> Command:
    """Decorate a command so that it reruns on the CPU after a GpuError, if its `device` is "auto".

    The command must take `device` and `progress` as keyword arguments.
    """

    @functools.wraps(command)
    def run(*args: Any, **options: Any) -> Any:
        try:
            return command(*args, **options)
        except GpuError as error:
            if options.get("device", "auto") != "auto":
                raise
            (options.get("progress") or Progress()).note(f"warning: {error.args[0]} Going on with the CPU.")
        return command(*args, **options | {"device": "cpu"})

    return cast(Command, run)


def current() -> "torch.device":
    """Return the device of the running task, or the CPU outside a task."""
    import torch

    return torch.device(_current.get())


def check_request(request: str) -> None:
    if request not in CHOICES:
        raise InputError(f"The device must be one of {', '.join(CHOICES)}, not {request!r}.")


def visible_gpus(request: str) -> dict[str, int]:
    """Return each GPU's total memory in bytes, by its name in CUDA_VISIBLE_DEVICES. Empty for the CPU.

    Asking for the free memory would occupy the GPU, and many clusters admit only one process to each.
    """
    if choose(request) == "cpu":
        return {}
    import torch

    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    with _translating_errors(gpu=True):
        sizes = [torch.cuda.get_device_properties(n).total_memory for n in range(torch.cuda.device_count())]
    return {listed.split(",")[n].strip() if listed else str(n): size for n, size in enumerate(sizes)}


def has_gpu() -> bool:
    """Whether NVIDIA's driver offers this process a GPU. Asking it spares the slow import of torch."""
    return bool(_compute_modes())


def exclusive_gpus() -> set[int]:
    """Return the places, among the visible GPUs, of those that admit only one process."""
    return {n for n, mode in enumerate(_compute_modes()) if mode}


@functools.cache
def _compute_modes() -> list[int]:
    """Each visible GPU's compute mode, of which the usual one is 0."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return []
    count, card, mode, modes = ctypes.c_int(), ctypes.c_int(), ctypes.c_int(), []
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        return []
    for n in range(count.value):
        driver.cuDeviceGet(ctypes.byref(card), n)
        driver.cuDeviceGetAttribute(ctypes.byref(mode), _COMPUTE_MODE, card)
        modes.append(mode.value)
    return modes


def hindrance() -> str | None:
    """Say why torch cannot compute on this machine's GPUs and what to do about it, or return None."""
    import torch

    install = "`pip install --force-reinstall torch --index-url https://download.pytorch.org/whl/{}`".format
    ours, older = f"torch {torch.__version__}", f"For an older card or driver, run {install('cu126')}"
    if torch.cuda.is_available():
        built = [int(name[3:].rstrip("af")) for name in torch.cuda.get_arch_list() if name.startswith("sm_")]
        for card in map(torch.cuda.get_device_properties, range(torch.cuda.device_count())):
            if 10 * card.major + card.minor < min(built, default=0):
                return f"{ours} has no code for the {card.name}. {older}"
        return None
    if not torch.version.cuda:
        return f"{ours} was built without CUDA. For a CUDA build of torch, run {install('cu130')}. {older}"
    return f"{ours} finds no GPU that it can use. Check `nvidia-smi` and CUDA_VISIBLE_DEVICES. {older}"


def choose(request: str) -> str:
    """Resolve a request of `auto`, `cpu` or `cuda` to `cpu` or `cuda`, for this process."""
    check_request(request)
    if request == "cpu" or (request == "auto" and not has_gpu()):
        return "cpu"
    with _translating_errors(gpu=True):
        cause = hindrance()
    if cause and request == "cuda":
        raise InputError(f"CUDA was asked for, but {cause}. Or use --device cpu.")
    return "cpu" if cause else "cuda"


def why_unfused() -> str | None:
    """Say why this process's GPU runs plain torch and not the fused kernels, if it does."""
    return _unfused


@contextmanager
def using(request: str) -> Iterator[None]:
    """Make the requested device current.

    On a GPU, raise GpuError for any fault that the GPU may have caused.
    """
    token = _current.set(choose(request))
    try:
        with _checked_gpu() if _current.get() == "cuda" else _translating_errors(gpu=False):
            yield
    finally:
        _current.reset(token)


@contextmanager
def _checked_gpu() -> Iterator[None]:
    """Compare the GPU with the CPU: fully before its first work, and briefly before each result is kept."""
    from atlas.ops import agreement
    from atlas.ops.precision import full_float32

    def compare(trials: Iterable[str]) -> None:
        if trial := agreement.disagreement(current(), trials):
            raise GpuError(f"The GPU gives other results than the CPU for {trial}.")

    global _proven, _unfused
    proven, _proven = _proven, False
    with _translating_errors(gpu=True), full_float32():
        if not proven:
            compare(agreement.TRIALS)
            _unfused = agreement.choose_kernels(current())
        try:
            yield
        except InputError:  # wrong arithmetic can make a sound scan look bad
            compare(agreement.TRIALS)
            raise
        compare(agreement.BRIEF)
    _proven = True


@contextmanager
def _translating_errors(*, gpu: bool) -> Iterator[None]:
    """Translate torch's errors to MemoryError or GpuError.

    CUDA's libraries share no error type, so with `gpu` any unexplained error counts as the GPU's.
    """
    try:
        yield
    except (InputError, RunError, OSError, MemoryError):
        raise
    except Exception as error:
        if _is_failed_allocation(error):
            raise MemoryError from error
        if (torch := sys.modules.get("torch")) and isinstance(error, torch.OutOfMemoryError):
            raise GpuError("The GPU ran out of memory.") from error
        if not gpu:
            raise
        first_line = str(error).partition("\n")[0]
        raise GpuError(f"The GPU failed ({type(error).__name__}: {first_line}).") from error


def _is_failed_allocation(error: Exception) -> bool:
    """Detect a lack of main memory by its message, as torch has no type for it.

    It affects only the advice.
    """
    return "DefaultCPUAllocator" in str(error)
