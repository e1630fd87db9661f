"""Starting and watching real processes."""

import os
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

CHECKOUT = Path(__file__).parents[2]


@contextmanager
def python(*arguments, path=(), **options):
    """A Python process that can import the tests' tasks. It and its descendants end with the block."""
    search = [*path, CHECKOUT, *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, search))}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            family = descendants(process.pid) if process.poll() is None else []
            process.kill()
            for member in family:
                with suppress(psutil.NoSuchProcess):
                    member.kill()


def descendants(pid):
    try:
        return psutil.Process(pid).children(recursive=True)
    except psutil.NoSuchProcess:
        return []


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def listening(processes):
    """The addresses that the processes listen on."""
    sockets = [socket for process in processes for socket in process.net_connections()]
    return [socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN]
