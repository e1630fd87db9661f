"""`atlas check-gpu`: one synthetic atlas, built on the CPU and on the GPU."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from atlas.commands.build import build
from atlas.errors import InputError
from atlas.execution import device
from atlas.execution.progress import Progress
from atlas.phantom.cohort import write_cohort
from atlas.pipeline.work.finished import Finished

TOLERANCES = {"templates": 0.003, "velocities": 0.03}  # relative root mean square differences
_AGES, _SETTINGS = (34, 34.5, 35.5, 36), {"ages": [34, 36], "tolerance": 0}
_FINEST, _COARSEST = 0.3, 4.0  # mm


def check_gpu(*, voxel_size: float = 1.0, progress: Progress | None = None) -> dict[str, Any]:
    """Check that the GPU gives the same atlas as the CPU, and measure the time that each takes.

    An atlas of four synthetic brains is built on each device, with one worker, in a temporary folder.

    - `voxel_size`: The voxel size of the brains in mm, from 0.3 to 4. Smaller voxels give more work.
    - `progress`: An object that is told of progress and warnings. By default warnings go to Python's.

    Returns a dictionary:

    - `ok`: Whether the two atlases agree.
    - `seconds`: The time on `cpu` and on `cuda`.
    - `differences`: The relative root mean square differences of the `templates` and the `velocities`.

    Raises `InputError` if no GPU is found.
    """
    if not _FINEST <= voxel_size <= _COARSEST:
        raise InputError(f"The voxel size must be from {_FINEST} to {_COARSEST} mm, not {voxel_size:g}.")
    device.choose("cuda")
    progress, seconds, built = progress or Progress(), {}, []
    with TemporaryDirectory(prefix="atlas-gpu-") as temporary:
        folder = Path(temporary)
        table = write_cohort(folder, _AGES, voxel_size=voxel_size, oblique=True).table
        for name in ("cpu", "cuda"):
            progress.note(f"Building on {name}.")
            brief = _SETTINGS | {"resolution": _COARSEST, "rounds": 1}  # loads the kernels and starts CUDA
            build(table, folder / f"warm-{name}", settings=brief, workers=1, device=name)
            start = time.perf_counter()
            built.append(
                Finished.open(build(table, folder / name, settings=_SETTINGS, workers=1, device=name))
            )
            seconds[name] = time.perf_counter() - start
        ours, theirs = map(_volumes, built)
    differences = {kind: _difference(ours[kind], theirs[kind]) for kind in TOLERANCES}
    ok = all(differences[kind] <= most for kind, most in TOLERANCES.items())
    return {"ok": ok, "seconds": seconds, "differences": differences}


def _volumes(built: Finished) -> dict[str, np.ndarray]:
    return {
        "templates": np.array([built.template(k).channels["T2w"] for k in range(len(built.knots))]),
        "velocities": np.array(
            [built.placement(n).velocity.vectors.cpu().numpy() for n in range(len(_AGES))]
        ),
    }


def _difference(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.linalg.norm(a - b) / np.linalg.norm(a)) if a.shape == b.shape else float("inf")
