"""Reading `model/model.json`, in which a release describes itself."""

import json
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from atlas.analysis.model import FORMAT_VERSION, Model
from atlas.errors import InputError

MODEL_FILE = "model/model.json"


def parse_model(content: bytes, origin: Path) -> Model:
    """The model of the release at `origin`. A newer format is refused before anything else is read."""
    try:
        check_format(json.loads(content), origin)
        return Model.model_validate_json(content)
    except InputError:
        raise
    except ValueError as error:
        first = error.errors()[0] if isinstance(error, ValidationError) else None
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}" if first else "it is not JSON"
        raise InputError(f"{origin / MODEL_FILE} is damaged ({cause}). Copy the release again.") from None


def check_format(record: Any, origin: Path) -> None:
    found = record.get("format_version") if isinstance(record, dict) else None
    if isinstance(found, int | float) and found > FORMAT_VERSION:
        raise InputError(
            f"{origin} is a release of format {found}, which is newer than this version of atlas reads "
            f"({FORMAT_VERSION}). Upgrade atlas from its repository."
        )
