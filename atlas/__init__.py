"""Build spatio-temporal brain atlases. The names in `__all__` are public; everything else is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from atlas.errors import InputError, RunError
from atlas.execution.progress import Progress
from atlas.version import __version__ as __version__

if TYPE_CHECKING:
    from atlas.commands.apply import apply
    from atlas.commands.build import build
    from atlas.commands.check import check
    from atlas.commands.check_gpu import check_gpu
    from atlas.commands.compare import compare
    from atlas.commands.demo import demo
    from atlas.commands.evaluate import evaluate
    from atlas.commands.export import export
    from atlas.commands.fetch import fetch
    from atlas.commands.import_atlas import import_atlas
    from atlas.commands.init import init
    from atlas.commands.label import label
    from atlas.commands.loaded import Atlas, load
    from atlas.commands.pair import pair
    from atlas.commands.register import register
    from atlas.commands.result import Result
    from atlas.commands.sample import sample
    from atlas.commands.series import time_series
    from atlas.release.archive import package
    from atlas.release.verify import verify

# Imported on first use, so that `import atlas` does not wait for torch.
_HOMES = {
    "Atlas": "atlas.commands.loaded",
    "Result": "atlas.commands.result",
    "apply": "atlas.commands.apply",
    "build": "atlas.commands.build",
    "check": "atlas.commands.check",
    "check_gpu": "atlas.commands.check_gpu",
    "compare": "atlas.commands.compare",
    "demo": "atlas.commands.demo",
    "evaluate": "atlas.commands.evaluate",
    "export": "atlas.commands.export",
    "fetch": "atlas.commands.fetch",
    "import_atlas": "atlas.commands.import_atlas",
    "init": "atlas.commands.init",
    "label": "atlas.commands.label",
    "load": "atlas.commands.loaded",
    "package": "atlas.release.archive",
    "pair": "atlas.commands.pair",
    "register": "atlas.commands.register",
    "sample": "atlas.commands.sample",
    "time_series": "atlas.commands.series",
    "verify": "atlas.release.verify",
}

__all__ = [
    "Atlas",
    "InputError",
    "Progress",
    "Result",
    "RunError",
    "apply",
    "build",
    "check",
    "check_gpu",
    "compare",
    "demo",
    "evaluate",
    "export",
    "fetch",
    "import_atlas",
    "init",
    "label",
    "load",
    "package",
    "pair",
    "register",
    "sample",
    "time_series",
    "verify",
]


def _public(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'atlas' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


if not TYPE_CHECKING:  # a type checker would take any misspelt name for valid
    __getattr__ = _public


def __dir__() -> list[str]:
    return list(__all__)
