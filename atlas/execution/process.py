"""Settings for the processes that are wholly ours: the command and its workers, never a user's program."""

import ctypes
import os
import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# By the variable with which a user may set it instead: glibc's number for the parameter, and our value.
_MALLOC = {
    "MALLOC_TRIM_THRESHOLD_": (-1, -1),
    "MALLOC_MMAP_MAX_": (-4, 0),
    "MALLOC_ARENA_MAX": (-8, 1),
}
# Shape rules for tracing and `torch.compile`. They take a quarter of torch's import, and no tensor that has
# values needs them.
_SHAPE_RULES = "torch._meta_registrations"


def tune() -> None:
    """Call this before torch is imported."""
    _keep_freed_memory()
    defer(_SHAPE_RULES)


def _keep_freed_memory() -> None:
    """Have glibc reuse freed volumes. By default it returns them to the system and faults them in afresh."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    for variable, (parameter, value) in _MALLOC.items():
        if mallopt and variable not in os.environ:
            mallopt(parameter, value)


def defer(name: str) -> None:
    """Let `import name` do nothing until something is read from the module.

    `importlib`'s lazy loader would not do: torch has `inspect` look at the `__file__` of every module.
    """
    sys.modules.setdefault(name, _Deferred(name))


class _Deferred(ModuleType):
    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), attribute)
