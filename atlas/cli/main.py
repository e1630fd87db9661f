"""The `atlas` command: its subcommands, and how failures become messages and exit statuses."""

import atexit
import errno
import functools
import gc
import keyword
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer

from atlas.errors import InputError, RunError
from atlas.execution.allocator import keep_freed_memory
from atlas.io.path_length import too_long
from atlas.version import __version__

# Each is the function NAME in the module atlas.cli.NAME, with _ for - and after a keyword.
# `--help` lists them in this order.
COMMANDS = [
    "demo",
    "init",
    "check",
    "build",
    "import",
    "label",
    "export",
    "sample",
    "register",
    "compare",
    "pair",
    "series",
    "apply",
    "evaluate",
    "release",
    "verify",
    "fetch",
    "check-gpu",
]

app = typer.Typer(name="atlas", no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"atlas {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Build spatio-temporal brain atlases from MRI scans and their ages."""


def _fail(status: int, *problems: object) -> NoReturn:
    for problem in problems:
        typer.echo(f"error: {problem}", err=True)
    raise typer.Exit(status)


def _describe(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        place = f" at {error.filename}" if error.filename else ""
        return f"The disk or your quota is full{place}. Free some space and run the same command again."
    if error.filename and (advice := too_long(error.filename)):
        return f"{error.filename}: {error.strerror}. {advice}"
    return f"{error.filename}: {error.strerror}." if error.filename else str(error)


def _reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that known failures print a message and exit. Others keep their traceback."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except InputError as error:
            _fail(2, *error.args)
        except RunError as error:
            _fail(1, error)
        except BrokenPipeError:
            raise  # typer ends quietly when the reader of a pipe has left
        except OSError as error:
            _fail(1, _describe(error))
        except MemoryError:
            _fail(1, "Out of memory. Use a coarser resolution or fewer workers.")
        except KeyboardInterrupt:
            _fail(1, "Interrupted. Run the same command again to finish.")

    return run


for _name in COMMANDS:
    _function = _name.replace("-", "_") + "_" * keyword.iskeyword(_name)
    app.command(_name)(_reporting(getattr(import_module(f"atlas.cli.{_function}"), _function)))


def main() -> None:
    # Job queues end a job with SIGTERM: treat it as Ctrl-C, so that workers and temporary files go too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):  # IDs and paths need not fit the terminal's encoding
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Loading torch makes many long-lived objects, and garbage collection over them slows the start.
    gc.set_threshold(1_000_000)
    # Idle threads of OpenMP and OpenBLAS spin while the kernels work. Our matrices are too small for threads.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    keep_freed_memory()
    status = None

    @atexit.register  # registered before the libraries' handlers, it runs after them
    def leave() -> None:
        """After a normal exit, skip Python's unloading of torch, a tenth of a short command's time."""
        if isinstance(status, int):
            with suppress(OSError, ValueError):
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(status)

    try:
        app(prog_name="atlas")
    except SystemExit as ending:
        status = ending.code
        raise
