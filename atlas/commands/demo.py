"""`atlas demo`: a synthetic cohort and its atlas, made offline."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from atlas.commands.build import build
from atlas.errors import InputError
from atlas.execution.progress import Progress
from atlas.phantom.cohort import write_cohort

COHORT = "phantom/cohort.tsv"
NOTICE = "Synthetic brains made by the atlas demo. No real scan went into them."

_MARK = "phantom/SYNTHETIC.txt"
_OUTPUTS = ("phantom", "release", "work", "report.html")
_SETTINGS = {"name": "Phantom", "ages": list(range(22, 41, 3)), "release.description": NOTICE}


def demo(
    out: Path | str, *, workers: int | None = None, device: str = "auto", progress: Progress | None = None
) -> Path:
    """Make a cohort of synthetic brains and build its atlas. It needs no data and no network.

    - `out`: The folder to write into. A folder that holds another build is refused.
    - `workers`: The number of worker processes. By default, as many as cores and memory allow.
    - `device`: "cpu", "cuda" (an NVIDIA GPU), or "auto", which uses a GPU if a suitable one is found.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns the folder `out`. It then holds the cohort in `phantom/`, and the same results as `build` writes.
    If the demo is interrupted, the same call continues it.
    """
    folder, progress = Path(out).absolute(), progress or Progress()
    _require_ours(folder)
    if not (folder / COHORT).exists():
        progress.note("Making a synthetic cohort.")
        (folder / _MARK).parent.mkdir(parents=True, exist_ok=True)
        (folder / _MARK).write_text(NOTICE + "\n", encoding="utf-8")
        ages = np.linspace(21.5, 40.5, 24) + np.random.default_rng(0).uniform(-0.3, 0.3, 24)
        write_cohort((folder / COHORT).parent, ages.round(1).tolist(), voxel_size=1.8)
    return build(
        folder / COHORT, folder, settings=_SETTINGS, workers=workers, device=device, progress=progress
    )


def _require_ours(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder for the demo.")
    taken = [name for name in _OUTPUTS if (folder / name).exists()]
    if taken and (not (folder / _MARK).is_file() or _holds_another_build(folder)):
        raise InputError(
            f"{folder} already holds {', '.join(taken)}, which the demo would replace. Name a new folder."
        )


def _holds_another_build(folder: Path) -> bool:
    from atlas.pipeline.work.finished import Finished  # imports torch, which is slow

    with suppress(InputError):  # no build has finished here
        return Finished.open(folder).recipe.release.description != NOTICE
    return False
