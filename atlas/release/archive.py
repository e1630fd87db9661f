"""Packaging a release for publication."""

import filecmp
import hashlib
import json
import re
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path

from atlas.analysis.model import Model
from atlas.errors import InputError, warn
from atlas.io.files import atomic
from atlas.release.checksums import format_checksums, read_checksums
from atlas.release.layout import CHECKSUMS, Layout, find_release
from atlas.release.model_file import MODEL_FILE, parse_model
from atlas.release.outputs import json_bytes, output_folder
from atlas.release.verify import verify


def package(folder: Path | str, out: Path | str, *, version: str, note: Callable[[str], None] = warn) -> Path:
    """Pack a build's release into a zip archive for publication.

    - `folder`: The output folder of `build`, or the `release` folder inside it.
    - `out`: The folder to write the archive into. It must lie outside the release.
    - `version`: The version to publish, such as "1.0.0". It is written into the archive's name and files.
    - `note`: A function that is called with each warning, for example about privacy. By default they are
      issued as Python warnings.

    Returns the path of the archive, `out/tpl-NAME_VERSION.zip`. The same build and version always give the
    same bytes. Raises `InputError` if the release is damaged, or if that archive exists with other content.
    """
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.+_-]{0,63}", version):
        raise InputError(f"The version '{version}' cannot be part of a file's name. Use one such as 1.0.0.")
    root = find_release(folder)
    try:
        extra_files = verify(root)
    except InputError as error:
        remedy = "Run `atlas build` again to restore it; set authors and licence in the recipe's [release]."
        raise InputError(*error.args, f"Only an intact release can be packaged. {remedy}") from None
    model = parse_model((root / MODEL_FILE).read_bytes(), root)
    if model.version not in (None, version):
        raise InputError(f"{root} is already published as version {model.version}. Name a build's folder.")
    path = output_folder(out, root) / f"{Layout(model).folder}_{version}.zip"
    with atomic(path) as temporary:
        _write_archive(temporary, path.stem, root, {} if model.version else _stamped(root, model, version))
        if path.exists() and not (path.is_file() and filecmp.cmp(temporary, path, shallow=False)):
            raise InputError(
                f"{path} exists with other content, and a published version must never change. "
                "Choose a new --version."
            )
    for message in _advice(model, extra_files):
        note(message)
    return path


def _advice(model: Model, extra_files: list[str]) -> list[str]:
    messages = [
        model.privacy_warning(),
        None if model.credits.authors else "The atlas names no authors. Set `release.authors` in the recipe.",
        *(f"{name} is no part of the release, and was left out." for name in extra_files),
    ]
    return [message for message in messages if message]


def _stamped(root: Path, model: Model, version: str) -> dict[str, bytes]:
    """Return the contents of the files that state the version, with `version` written in."""
    keys = {
        MODEL_FILE: "version",
        "dataset_description.json": "Version",
        f"{Layout(model).folder}/template_description.json": "Version",
    }
    files = {
        name: json_bytes(json.loads((root / name).read_bytes()) | {key: version})
        for name, key in keys.items()
    }
    readme = (root / "README.md").read_bytes().replace(b"\n\n", f"\n\nVersion {version}.\n\n".encode(), 1)
    citation = (root / "CITATION.cff").read_bytes() + f'version: "{version}"\n'.encode()
    return files | {"README.md": readme, "CITATION.cff": citation}


def _write_archive(path: Path, top: str, root: Path, replaced: dict[str, bytes]) -> None:
    """Write the archive uncompressed, so that its bytes do not depend on a compression library."""
    sums = read_checksums(root) | {name: hashlib.sha256(text).hexdigest() for name, text in replaced.items()}
    replaced = replaced | {CHECKSUMS: format_checksums(sums)}
    with zipfile.ZipFile(path, "w") as archive:
        for name in sorted([*sums, CHECKSUMS]):
            entry = zipfile.ZipInfo(f"{top}/{name}")
            entry.create_system, entry.external_attr = 3, 0o100644 << 16  # Unix, rw-r--r--
            if name in replaced:
                archive.writestr(entry, replaced[name])
                continue
            entry.file_size = (root / name).stat().st_size
            with (root / name).open("rb") as source, archive.open(entry, "w") as member:
                shutil.copyfileobj(source, member, 1 << 20)
