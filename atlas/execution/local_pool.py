"""Workers on this machine, on loopback."""

import pickle
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from atlas.errors import RunError
from atlas.execution.dask_pool import CONFIG, DaskPool
from atlas.execution.launcher import launch, stop
from atlas.execution.progress import Progress
from atlas.execution.resources import Seat
from atlas.execution.site import Site
from atlas.execution.supervisor import Crew

if TYPE_CHECKING:
    from distributed import Client

_MAX_RESTARTS = 5


class LocalPool(DaskPool):
    """Returns at once: the workers get ready while the caller does."""

    def __init__(self, stack: ExitStack, site: Site, progress: Progress, seats: list[Seat]) -> None:
        super().__init__(stack, site, progress)
        self.workers = self.capacity = len(seats)
        self._seats = seats
        self._restarts = 0
        self._supervisor = launch()
        stack.callback(self._stop)

    def connect(self) -> "Client":
        from distributed import Security

        security = Security.temporary()  # loopback is open to every user of a shared machine
        cluster = self.own_cluster("127.0.0.1", security)
        self._crew = Crew(cluster.scheduler_address, security, CONFIG, self._seats)
        self._send_crew()
        client = self.client_of(cluster)
        self._stack.callback(self._stop)  # before the scheduler closes, which would wait for them
        return client

    def tend(self) -> None:
        status = self._supervisor.poll()
        if status is None:
            return
        self._restarts += 1
        if status > 0 or self._restarts > _MAX_RESTARTS:
            raise RunError("The worker processes cannot be started. With --workers 1 none are needed.")
        self._stop()
        self._supervisor = launch()
        self._send_crew()

    def _send_crew(self) -> None:
        assert self._supervisor.stdin
        with suppress(BrokenPipeError):  # `tend` will find out why
            pickle.dump(self._crew, self._supervisor.stdin)
            self._supervisor.stdin.flush()

    def _stop(self) -> None:
        stop(self._supervisor)
