"""What can be wrong with a run, in words for the user."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """One thing a check noticed. The message names the file, the row, the cause and the remedy."""

    severity: Literal["error", "warning", "note"]
    message: str


class InputError(ValueError):
    """Bad input: one argument per problem. The command prints them all and exits with status 2."""

    def __str__(self) -> str:
        return "\n".join(map(str, self.args))


class RunError(RuntimeError):
    """A failure with a known cause that is not the input's fault. The command exits with status 1."""


@dataclass(frozen=True)
class Doubt(Finding):
    """A warning about some scans, which the report flags for this `reason`."""

    scans: tuple[str, ...]
    reason: str
