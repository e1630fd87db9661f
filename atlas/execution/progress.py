"""The interface through which a run reports progress."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

from atlas.errors import warn

if TYPE_CHECKING:
    from atlas.execution.tasks import Task


class Progress:
    """What a run reports to. Subclass it to show progress, or to collect the messages.

    This class shows no progress. It passes warnings to `warnings.warn`, and other messages to the logger
    `atlas`, at the level INFO.
    """

    def phase(self, name: str, share: float) -> None:
        """Begin the next phase of the run. `share` is its expected fraction of the run time."""

    def note(self, message: str) -> None:
        """Show a message to the user. A warning begins with "warning: "."""
        if message.startswith("warning: "):
            warn(message.removeprefix("warning: "))
        else:
            logging.getLogger("atlas").info(message.removeprefix("note: "))

    def expect(self, tasks: Sequence["Task"]) -> None:
        """Announce all the tasks that are waiting to run. Each has a `stage` and a relative `cost`."""

    def advance(self, task: "Task") -> None:
        """Report that one of the announced tasks has finished."""
