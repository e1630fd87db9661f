"""Writes the release of a finished build."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from atlas.analysis.model import VOLUME_TABLES, Model
from atlas.errors import InputError
from atlas.execution.progress import Progress
from atlas.execution.runner import Runner
from atlas.execution.tasks import Task
from atlas.io.files import atomic
from atlas.pipeline.release_model import public_recipe
from atlas.pipeline.work.finished import Finished
from atlas.release.documents import write_documents
from atlas.release.layout import CHECKSUMS
from atlas.release.outputs import json_bytes
from atlas.release.staging import recover, staged
from atlas.release.verify import verify
from atlas.release.writer import write_effects, write_growth, write_knot

STAMP = "work/release.sha256"  # a digest of the release and of what it was written from


def publish(
    runner: Runner, finished: Finished, model: Model, extra_files: Mapping[str, bytes], progress: Progress
) -> Path:
    """Write `release/` in the build's folder, unless it is intact and current, and return its path.

    `extra_files` go into its root, by name.
    """
    target, stamp = finished.folder / "release", finished.folder / STAMP
    recipe = public_recipe(finished)
    sources = b"".join(
        [json_bytes([finished.key, model.model_dump(mode="json"), recipe]), *extra_files.values()]
    )
    recover(target, progress.note)
    if not _is_current(target, stamp, sources):
        with staged(target, progress.note) as root:
            plain = _without_norms(model)
            runner.run(
                Task(_publish_knot, finished, plain, knot, root, stage="Writing the release")
                for knot in range(len(model.knots))
            )
            write_documents(root, model, recipe, extra_files)
        with atomic(stamp) as temporary:
            temporary.write_bytes(_digest(target, sources))
    if warning := model.privacy_warning():
        progress.note(f"warning: {warning} Check that you may share it.")
    return target


def _without_norms(model: Model) -> Model:
    """The images do not need them, and they are slow to send to a task."""
    nothing: dict[str, dict] = {key: {} for key in (*VOLUME_TABLES, "label_means")}
    return model.model_copy(update={"knots": tuple(knot.model_copy(update=nothing) for knot in model.knots)})


def _is_current(release: Path, stamp: Path, sources: bytes) -> bool:
    try:
        if stamp.read_bytes() != _digest(release, sources):
            return False
        verify(release)
    except (OSError, InputError):
        return False
    return True


def _digest(release: Path, sources: bytes) -> bytes:
    return hashlib.sha256(sources + (release / CHECKSUMS).read_bytes()).hexdigest().encode()


def _publish_knot(finished: Finished, model: Model, knot: int, root: Path) -> None:
    template = finished.template(knot)
    write_knot(root, model, knot, template)
    write_growth(root, model, knot, finished.growth, template.mask)
    write_effects(root, model, knot, finished.effects)
