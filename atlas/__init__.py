"""Build spatio-temporal brain atlases. The names in `__all__` are public; everything else is internal."""

from importlib import import_module
from typing import Any

from atlas.errors import InputError
from atlas.version import __version__ as __version__

# Imported on first use, so that `import atlas` does not wait for torch.
_HOMES = {
    "apply": "atlas.commands.apply",
    "build": "atlas.commands.build",
    "check": "atlas.commands.check",
    "check_gpu": "atlas.commands.check_gpu",
    "demo": "atlas.commands.demo",
    "evaluate": "atlas.commands.evaluate",
    "export": "atlas.commands.export",
    "fetch": "atlas.commands.fetch",
    "init": "atlas.commands.init",
    "package": "atlas.release.archive",
    "pair": "atlas.commands.pair",
    "register": "atlas.commands.register",
    "sample": "atlas.commands.sample",
    "time_series": "atlas.commands.series",
    "verify": "atlas.release.verify",
}

__all__ = [
    "InputError",
    "apply",
    "build",
    "check",
    "check_gpu",
    "demo",
    "evaluate",
    "export",
    "fetch",
    "init",
    "package",
    "pair",
    "register",
    "sample",
    "time_series",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'atlas' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
