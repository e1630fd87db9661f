"""Replacing a release by a complete one, without losing anything that a user put there."""

import filecmp
import itertools
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from atlas.analysis.model import Model
from atlas.errors import InputError
from atlas.io.files import when_closed
from atlas.release import layout
from atlas.release.checksums import format_checksums, list_files, read_checksums, take_checksums
from atlas.release.layout import CHECKSUMS
from atlas.release.model_file import MODEL_FILE


@contextmanager
def staged(target: Path, note: Callable[[str], None]) -> Iterator[Path]:
    """Yield an empty folder. If the block succeeds, add its checksums and move it to `target`."""
    recover(target, note)
    target = target.resolve()  # a link to another disk stays a link
    if target.exists() and not target.is_dir():
        raise InputError(f"{target} is a file, but the release needs that name. Move it, and build again.")
    new = _beside(target, "new")
    new.mkdir(parents=True)
    try:
        yield new
        _seal(new)
        if target.exists():
            when_closed(target, lambda: target.rename(_beside(target, "old")))
        when_closed(new, lambda: new.rename(target))
    finally:
        recover(target, note)


def make_readable(root: Path, model: Model) -> None:
    """Let the images of a staged release be read before it has its documents."""
    (root / MODEL_FILE).parent.mkdir(exist_ok=True)
    (root / MODEL_FILE).write_bytes(model.model_dump_json().encode())
    _seal(root)


def _seal(root: Path) -> None:
    names = [name for name in list_files(root) if name != CHECKSUMS]
    (root / CHECKSUMS).write_bytes(format_checksums(take_checksums(root, names)))


def recover(target: Path, note: Callable[[str], None]) -> None:
    """Finish or undo a replacement, wherever it was cut short."""
    target = target.resolve()
    old = _beside(target, "old")
    if old.exists() and not target.exists():
        when_closed(old, lambda: old.rename(target))
    if _beside(target, "new").exists():
        shutil.rmtree(_beside(target, "new"))
    if old.exists():
        _retire(old, target, note)


def longest_path(target: Path, name: str, label_names: Mapping[str, Mapping[int, str]]) -> Path:
    """A path at least as long as any that is written for the release of an atlas of this name."""
    kinds = [
        layout.probability(label_set, label)
        for label_set, names in label_names.items()
        for label in layout.named_labels([*names, 2**31 - 1], names)
    ]
    kind = max(["from-cohort100_to-cohort100_mode-image_xfm", *kinds], key=len)
    template = f"tpl-{layout.letters_and_digits(name) or 'atlas'}"
    return _beside(target, "new") / template / "cohort-100" / f"{template}_cohort-100_{kind}.nii.gz"


def _beside(target: Path, state: str) -> Path:
    return target.with_name(f".{target.name}-{state}-by-atlas")


def _retire(old: Path, target: Path, note: Callable[[str], None]) -> None:
    """Delete the old release. Files that a user added move to the new one, and changed files beside it."""
    try:
        ours = read_checksums(old)
    except InputError:
        ours = {}
    for folder in (old, *(path for path in old.rglob("*") if path.is_dir() and not path.is_symlink())):
        with suppress(OSError):
            folder.chmod(folder.stat().st_mode | 0o700)  # a release is often made read-only
    names = [name for name in list_files(old) if not (ours and name == CHECKSUMS)]
    found = take_checksums(old, [name for name in names if name in ours])
    aside = next(p for n in itertools.count(1) if not (p := Path(f"{target}-kept-{n}")).exists())
    for name in names:
        if (name in ours and found[name] == ours[name]) or _are_equal(old / name, target / name):
            when_closed(old / name, partial(_delete, old / name))
            continue
        place = (aside if name in ours or not _is_free(target, name) else target) / name
        place.parent.mkdir(parents=True, exist_ok=True)
        when_closed(old / name, partial((old / name).rename, place))
    if ours:
        when_closed(old, partial(_delete, old / CHECKSUMS))
    shutil.rmtree(old)
    if aside.exists():
        note(f"Some files of the earlier release were not as it was built. They are now in {aside}.")


def _delete(path: Path) -> None:
    try:
        path.unlink()
    except PermissionError:  # Windows deletes no read-only file
        path.chmod(0o600)
        path.unlink()


def _are_equal(a: Path, b: Path) -> bool:
    return a.is_file() and b.is_file() and filecmp.cmp(a, b, shallow=False)


def _is_free(root: Path, name: str) -> bool:
    return not os.path.lexists(root / name) and not any((root / p).is_file() for p in Path(name).parents)
