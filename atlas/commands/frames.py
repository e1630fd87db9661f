"""A pandas DataFrame in place of a table's path."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from atlas.errors import InputError
from atlas.io.images.headers import names_image
from atlas.io.text.table import write_table

if TYPE_CHECKING:
    from pandas import DataFrame

Table: TypeAlias = "Path | str | DataFrame"
Other = TypeVar("Other")
FRAME = "DataFrame"  # names the temporary table and its folder, for messages
_TEXT = ("channel", "label_set", "name", "note")


def is_frame(value: object) -> bool:
    """Without importing pandas, which is slow."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


@contextmanager
def as_path(source: "Other | DataFrame") -> Iterator[Other | Path]:
    """Yield the source, or a temporary table for a DataFrame, whose paths start in the working folder."""
    frame: Any = source
    if not is_frame(frame):
        yield frame
        return
    frame = frame.reset_index() if any(frame.index.names) else frame
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    with TemporaryDirectory() as folder:
        path = Path(folder, FRAME, f"{FRAME}.tsv")
        write_table(path, list(map(str, frame.columns)), (list(map(_cell, row)) for row in rows))
        yield path


def _cell(value: Any) -> Any:
    if hasattr(value, "dataobj"):
        raise InputError("A cohort's DataFrame holds the paths of its images. Save these images first.")
    is_image = isinstance(value, str) and names_image(value.strip())
    return (
        Path(os.fspath(value).strip()).expanduser().absolute()
        if is_image or isinstance(value, os.PathLike)
        else value
    )


def data_frame(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> "DataFrame":
    """The rows that one of our tables of volumes or means would get, with numbers as numbers."""
    import pandas as pd

    frame = pd.DataFrame(list(rows), columns=list(columns))
    numbers = [name for name in columns if name not in (*_TEXT, "index", "partial")]
    return frame.astype(dict.fromkeys(numbers, float) | {"index": "Int64"})
