"""TOML as it comes out of Notepad and word processors."""

import re
import tomllib
from pathlib import Path
from typing import Any

from atlas.errors import InputError
from atlas.io.text.strings import read_text

_VALUE = r"(?P<key>[^=#]+=\s*)"
_END = r"(?P<end>\s*(#.*)?)$"
_WINDOWS_PATH = re.compile(
    r'(?mi)^(?P<key>[^=#\n]*\b(cohort|reference|space|names)\s*=\s*)"(?P<path>[^"\n]*)"'
)
_SLIPS = [  # each is tried only on a line that is not valid as it stands
    (r"[\u00a0\u2007\u202f\u3000]", " "),
    (r"[\u200b\u200e\u200f]", ""),
    (r"[“”„]", '"'),
    (r"[‘’]", "'"),
    (rf"^{_VALUE}(\d+),(\d+){_END}", r"\g<key>\2.\3\g<end>"),
    (rf"^{_VALUE}(\.\d+){_END}", r"\g<key>0\2\g<end>"),
    (rf"^{_VALUE}(True|TRUE){_END}", r"\g<key>true\g<end>"),
    (rf"^{_VALUE}(False|FALSE){_END}", r"\g<key>false\g<end>"),
]


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a file, mending slips that have one meaning: curly quotes, `0,8`, `True`, `"data\\new.tsv"`."""
    text = read_text(path)
    while True:
        text = _WINDOWS_PATH.sub(_with_literal_backslashes, text)
        try:
            return tomllib.loads(text)
        except RecursionError:
            raise InputError(f"{path} has too many nested brackets.") from None
        except tomllib.TOMLDecodeError as error:
            text = _mended(path, text, str(error))


def _with_literal_backslashes(match: re.Match[str]) -> str:
    if "\\\\" in match["path"][2:] or re.search(r"\\u[0-9a-fA-F]{4}", match["path"]):  # escaped properly
        return match[0]
    return match["key"] + '"' + match["path"].replace("\\", "/") + '"'


def _mended(path: Path, text: str, error: str) -> str:
    lines = text.rstrip("\n").split("\n")
    stated = re.search(r"at line (\d+)", error)
    number = min(int(stated[1]), len(lines)) if stated else len(lines)
    line = lines[number - 1]
    for slip, repair in _SLIPS:
        if (repaired := re.sub(slip, repair, line)) != line:
            return "\n".join([*lines[: number - 1], repaired, *lines[number:], ""])
    raise InputError(
        f"{path}, line {number}: `{line.strip()[:80]}` is not valid TOML: {error.partition(' (at')[0]}. "
        'Write each key once, as key = 1.5, key = "text" or key = [1, 2].'
    )
