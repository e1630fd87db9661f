"""What a run tells its observer. This one shows nothing; the command line has its own."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from atlas.execution.tasks import Task


class Progress:
    def phase(self, name: str, share: float) -> None:
        """The next part of the run begins. Shares are expected fractions of the run time, and sum to 1."""

    def note(self, message: str) -> None:
        """Something that the user should read, such as a warning."""

    def expect(self, tasks: Sequence["Task"]) -> None:
        """These tasks are all that is waiting to run."""

    def advance(self, task: "Task") -> None:
        """One of them has finished."""
