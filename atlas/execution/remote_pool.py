"""Workers on other machines, and joining a dask cluster that already runs."""

import pickle
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from atlas.errors import InputError
from atlas.execution import device
from atlas.execution.dask_pool import DaskPool
from atlas.execution.progress import Progress
from atlas.execution.site import Site, check_inputs, seal
from atlas.recipe.model import TlsSettings

if TYPE_CHECKING:
    from distributed import Client, Security

CONNECT_TIMEOUT = 10  # seconds


@dataclass(frozen=True)
class Needs:
    """What a run asks of each worker."""

    site: Site
    inputs: Sequence[Path]
    device: str
    memory: int  # bytes


class RemotePool(DaskPool):
    """Workers come and go, and each is checked when it is first seen."""

    capacity = 1000
    _waiting_advice = "Start some with `dask worker`."

    def __init__(self, stack: ExitStack, needs: Needs, progress: Progress) -> None:
        super().__init__(stack, needs.site, progress)
        self._needs = needs
        self._checked: set[str] = set()
        self._deserted = False

    @property
    def workers(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def tend(self) -> None:
        present = set(self.client.nthreads())
        if not present and not self._deserted:
            self._progress.note(f"Waiting for workers. {self._waiting_advice}")
        self._deserted = not present
        if new := sorted(present - self._checked):
            self._check(new)
            self._checked.update(new)

    def _check(self, workers: list[str]) -> None:
        inputs = [str(Path(path).absolute()) for path in self._needs.inputs]
        checks: list[Callable[[], object]] = [partial(check_inputs, inputs)]
        if self._needs.device == "cuda":
            checks.append(partial(device.choose, "cuda"))
        for check in checks:
            answers = self.client.run(
                pickle.loads, seal(self._site, check), workers=workers, on_error="return"
            )
            for address, answer in answers.items():
                if isinstance(answer, InputError):
                    raise InputError(f"{address}: {answer}")
                if isinstance(answer, ImportError):
                    raise InputError(
                        f"{address}: The worker cannot import atlas ({answer}). Install it there."
                    )


class SchedulerPool(RemotePool):
    """Joins a cluster that somebody else runs, and leaves it running."""

    def __init__(
        self, stack: ExitStack, needs: Needs, progress: Progress, address: str, tls: TlsSettings | None
    ) -> None:
        super().__init__(stack, needs, progress)
        self._address, self._tls = address, tls
        self.tend()

    def connect(self) -> "Client":
        from distributed import Security

        address = self._address
        place = {"scheduler_file": address} if address.endswith(".json") else {}
        if place and not Path(address).is_file():
            raise InputError(f"The scheduler file {address} does not exist.")
        try:
            security = tls_security(self._tls) if self._tls else Security()
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Mismatched versions")  # of libraries; atlas's is checked
                return self.client_of(
                    None if place else address, security=security, timeout=CONNECT_TIMEOUT, **place
                )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"Cannot join the dask scheduler at {address}: {error}. Check that it runs, that the address "
                "looks like tcp://HOST:PORT, and for tls:// the recipe's cluster.tls."
            ) from error


def tls_security(tls: TlsSettings) -> "Security":
    from distributed import Security

    for path in (tls.ca, tls.certificate, tls.key):
        if path and not path.is_file():
            raise InputError(f"cluster.tls: {path} does not exist.")
    files = {"cert": str(tls.certificate), "key": tls.key and str(tls.key)}
    roles = {f"tls_{role}_{kind}": file for role in ("client", "scheduler") for kind, file in files.items()}
    return Security(require_encryption=True, tls_ca_file=str(tls.ca), **roles)
