"""The resources and script of a queue job. The recipe takes precedence over the site's `jobqueue.yaml`."""

import re
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from atlas.errors import InputError
from atlas.execution.allocator import allocator_environment
from atlas.execution.settings import ClusterSettings, TlsSettings

_MEMORY_MARGIN = 1.5
# Each queue quotes in its own way, so a script's header takes only what needs no quotes.
_PLAIN_PATH, _PLAIN_NAME = r"[\w./+=@-]+", r"[^\s'\"`#$\\]*"


def header_problems(settings: ClusterSettings) -> Iterator[str]:
    """Yield the settings that would not stay one value, or one line, in a job script."""
    for key, name in (("partition", settings.partition or ""), ("account", settings.account or "")):
        is_quoted = (settings.queue, key) == ("lsf", "account")  # by dask-jobqueue
        if not re.fullmatch(_PLAIN_NAME, name.replace(" ", "") if is_quoted else name):
            yield f"cluster.{key} cannot be {name!r}. Give one name, and put more into cluster.directives."
    for line in settings.directives:
        if re.search("[\r\n]", line):
            yield f"cluster.directives cannot hold {line!r}. Give each line as an item of its own."


def job_options(
    settings: ClusterSettings, worker_memory: int, tls: TlsSettings, logs: Path, host: str | None
) -> dict[str, Any]:
    """Return the arguments of a dask-jobqueue job whose scheduler is on `host`."""
    arguments = ["--protocol", "tls", "--tls-ca-file", tls.ca, "--tls-cert", tls.certificate]
    arguments += ["--tls-key", tls.key] if tls.key else []
    arguments += ["--preload", "atlas.execution.tls", "--preload-nanny", "atlas.execution.tls"]
    # The queue limits memory. dask's own limit would pause a busy worker for good.
    arguments += ["--memory-limit", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    flags = [shlex.join(map(str, arguments))]
    prologue = [shlex.join(["export", *map("=".join, allocator_environment().items())])]
    prologue += settings.prologue or _configured(settings, "job-script-prologue") or []
    interface = settings.interface or _configured(settings, "interface")
    if not interface:  # unless given the address that faces the scheduler, a worker listens on every one
        code = "import sys, distributed.utils as u; print(u.get_ip(sys.argv[1]))"
        prologue.append(f"address=$({shlex.join([sys.executable, '-c', code, str(host)])})")
        flags.append('--host "${address:?}"')
    for text in (*map(str, arguments), sys.executable, interface or ""):
        if re.search("[\r\n]", text):
            raise InputError(f"{text!r} has a line break, which a job script cannot hold. Rename it.")
    memory = settings.memory * 2**30 if settings.memory else worker_memory * _MEMORY_MARGIN * settings.cores
    options = {
        "job_name": "atlas",
        "cores": settings.cores,
        "processes": settings.cores,
        "memory": round(memory),
        "interface": interface and shlex.quote(interface),
        "python": shlex.quote(sys.executable),
        "worker_extra_args": flags,
        "job_extra_directives": settings.directives or _configured(settings, "job-extra-directives") or [],
        "job_script_prologue": prologue,
        "log_directory": str(logs) if re.fullmatch(_PLAIN_PATH, str(logs)) else None,
    }
    return options | _QUEUES[str(settings.queue)](settings, options)


def scheduler_place(settings: ClusterSettings) -> dict[str, str]:
    """Return the `host` or the `interface` on which the scheduler listens. Empty if neither is configured."""
    site = _configured(settings, "scheduler-options") or {}
    choices = (
        ("host", settings.host),
        ("interface", settings.interface),
        ("host", site.get("host")),
        ("interface", site.get("interface") or _configured(settings, "interface")),
    )
    return next(({kind: value} for kind, value in choices if value), {})


def _configured(settings: ClusterSettings, key: str) -> Any:
    import dask

    return dask.config.get(f"jobqueue.{settings.queue}.{key}", None)


def _slurm_or_pbs(settings: ClusterSettings, _: dict[str, Any]) -> dict[str, Any]:
    return {"queue": settings.partition, "account": settings.account, "walltime": settings.walltime}


def _lsf(settings: ClusterSettings, _: dict[str, Any]) -> dict[str, Any]:
    hours, minutes, seconds = map(int, settings.walltime.split(":"))
    limit = str(60 * hours + minutes + bool(seconds))
    return {"queue": settings.partition, "project": settings.account, "walltime": limit}


def _sge(settings: ClusterSettings, options: dict[str, Any]) -> dict[str, Any]:
    """Request a shell, cores and memory, which dask-jobqueue does not do for SGE."""
    directives = ["-S /bin/bash", *options["job_extra_directives"]]
    if settings.cores > 1 and not any(line.startswith("-pe ") for line in directives):
        directives.append(f"-pe smp {settings.cores}")
    per_core = f"mem_free={options['memory'] / settings.cores / 2**20:.0f}M"
    return {
        "queue": settings.partition,
        "project": settings.account,
        "walltime": settings.walltime,
        "job_extra_directives": directives,
        "resource_spec": _configured(settings, "resource-spec") or per_core,
    }


def _htcondor(settings: ClusterSettings, options: dict[str, Any]) -> dict[str, Any]:
    """Give directives as a mapping, and escape the shell's `$(...)`, which HTCondor would read as a macro."""
    directives = options["job_extra_directives"]
    if not isinstance(directives, dict):
        directives = {key.strip(): value.strip() for key, value in (d.split("=", 1) for d in directives)}

    def escaped(line: str) -> str:
        return line.replace("$(", "$(DOLLAR)(")

    account = {"accounting_group": settings.account} if settings.account else {}
    return {
        "job_extra_directives": directives | account,
        "job_script_prologue": list(map(escaped, options["job_script_prologue"])),
        "worker_extra_args": list(map(escaped, options["worker_extra_args"])),
        **{key: options[key] and escaped(options[key]) for key in ("python", "interface")},
        "disk": _configured(settings, "disk") or "100 MB",
    }


_QUEUES = {"slurm": _slurm_or_pbs, "pbs": _slurm_or_pbs, "lsf": _lsf, "sge": _sge, "htcondor": _htcondor}
