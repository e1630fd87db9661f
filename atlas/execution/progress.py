"""The interface through which a run reports progress. This base class shows nothing."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from atlas.execution.tasks import Task


class Progress:
    def phase(self, name: str, share: float) -> None:
        """Begin the next phase of the run. `share` is its expected fraction of the run time."""

    def note(self, message: str) -> None:
        """Show a message to the user, such as a warning."""

    def expect(self, tasks: Sequence["Task"]) -> None:
        """Announce all the tasks that are waiting to run."""

    def advance(self, task: "Task") -> None:
        """Report that one of the announced tasks has finished."""
