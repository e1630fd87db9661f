"""The errors and findings that are reported to the user."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """One thing a check noticed. The message names the file, the row, the cause and the remedy."""

    severity: Literal["error", "warning", "note"]
    message: str


class InputError(ValueError):
    """The error for bad input, such as a missing file or an unknown recipe key.

    Each item of its `args` is a message about one problem. The command line prints them all, and exits with
    status 2.
    """

    def __str__(self) -> str:
        return "\n".join(map(str, self.args))


class RunError(RuntimeError):
    """A failure with a known cause that is not the input's fault. The command exits with status 1."""


@dataclass(frozen=True)
class ScanWarning(Finding):
    """A warning about some scans, which the report flags for this `reason`."""

    scans: tuple[str, ...]
    reason: str


def warn(message: str) -> None:
    """Issue a Python warning that points at the line which called atlas."""
    modules = [each.frame.f_globals.get("__name__", "") for each in inspect.stack(0)]
    outermost = max(level for level, name in enumerate(modules, 1) if name.startswith("atlas."))
    warnings.warn(message, stacklevel=outermost + 1)
