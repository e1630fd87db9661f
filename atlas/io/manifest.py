"""Data manifests: which files make up a data set, where they are, and on what terms."""

import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from atlas.errors import InputError
from atlas.io.text.toml import read_toml

FORMAT_VERSION = 1
TABLE, LABEL_NAMES, CREDIT = "cohort.tsv", "labels.tsv", "CREDIT.txt"  # written beside the files


def _inside_folder(path: str) -> str:
    parts = path.split("/")
    if any(not part.strip(". ") for part in parts) or re.search(r"^~|[\\:\x00-\x1f]", path):
        raise ValueError(f"{path!r} could leave the output folder. Use a relative path with / and no `..`")
    if parts[0].lower() in (TABLE, LABEL_NAMES, CREDIT.lower()):
        raise ValueError(f"{path!r} is a name that `atlas fetch` writes itself")
    return path


class _Entry(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class RemoteFile(_Entry):
    path: Annotated[str, AfterValidator(_inside_folder)]
    sha256: Annotated[str, Field(pattern="^[0-9a-fA-F]{64}$"), AfterValidator(str.lower)]
    size: Annotated[int, Field(ge=0)] | None = None


class RemoteScan(_Entry):
    id: Annotated[str, Field(min_length=1)]
    age: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    files: Annotated[dict[str, RemoteFile], Field(min_length=1)]
    metadata: dict[str, str | int | float] = {}


class Access(_Entry):
    apply: str
    layout: list[str]


class Manifest(_Entry):
    """data_manifests/README.md describes each key."""

    format_version: Literal[1]
    name: str
    description: str = ""
    license: str
    credit: str
    base_url: Annotated[str, Field(pattern="^https?://")] | None = None
    age_unit: Literal["days", "weeks", "months", "years"] = "weeks"
    labels: dict[int, str] = {}
    scans: list[RemoteScan] = []
    access: Access | None = None

    @property
    def files(self) -> list[RemoteFile]:
        return list(dict.fromkeys(file for scan in self.scans for file in scan.files.values()))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.scans) == bool(self.access):
            raise ValueError("give either `scans` to download, or `access` for data that must be applied for")
        for names in ([scan.id for scan in self.scans], [file.path.casefold() for file in self.files]):
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise ValueError(f"{repeated[0]!r} is listed twice")
        return self


def read_manifest(path: Path) -> Manifest:
    keys = read_toml(path)
    version = keys.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has the newer manifest format {version}. Upgrade atlas to read it.")
    try:
        return Manifest.model_validate(keys)
    except ValidationError as error:
        faults = (
            (".".join(map(str, d["loc"])), d["msg"].removeprefix("Value error, ")) for d in error.errors()
        )
        raise InputError(*(f"{path}: {key and f'`{key}`: '}{reason}." for key, reason in faults)) from error
