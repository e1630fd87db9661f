"""Where tasks run: a recipe's `[cluster]` section."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from atlas.section import Section


class TlsSettings(Section):
    ca: Path
    """The certificate of the authority that signed the cluster's certificates."""
    certificate: Path
    """This user's certificate, signed by that authority."""
    key: Path | None = None
    """The certificate's private key, if it is not in the same file."""


class ClusterSettings(Section):
    """Where a build runs. Nothing here changes its result, so it can resume with other values."""

    queue: Literal["slurm", "pbs", "sge", "lsf", "htcondor"] | None = None
    """Start workers as jobs of this queueing system. Default: run on this machine."""
    jobs: Annotated[int, Field(ge=1)] = 8
    """How many jobs to keep going. `--workers` overrides it."""
    cores: Annotated[int, Field(ge=1)] = 1
    """The cores of each job. Each has a worker of its own."""
    host: str | None = None
    """This machine's name or address as the compute nodes see it. `queue` needs this or `interface`."""
    interface: str | None = None
    """The network interface of the workers, such as `ib0`, and of this machine unless `host` is set."""
    partition: str | None = None
    """The partition or queue to submit to."""
    account: str | None = None
    """The account to charge."""
    walltime: Annotated[str, Field(pattern=r"^\d+:[0-5]\d:[0-5]\d$")] = "04:00:00"
    """Each job's time limit, as hours:minutes:seconds. A job that ends is replaced."""
    memory: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    """Each job's memory in GiB. Default: the plan's estimate for each core, with a margin."""
    directives: list[str] = []
    """More lines for the job script's header, such as `--gres=gpu:1`."""
    prologue: list[str] = []
    """Shell commands to run before the worker starts, such as `module load cuda`."""
    tls: TlsSettings | None = None
    """Encrypt and authenticate the connections of `--scheduler` or `queue`."""
