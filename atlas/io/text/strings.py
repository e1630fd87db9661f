"""Reads text files in any encoding, and matches names regardless of case and punctuation."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import chardet

from atlas.errors import Finding, InputError
from atlas.io.limits import MAX_TEXT_BYTES

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how these files begin
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# Not Windows-1250, KOI8-R or Big5, for which chardet often takes a table in Windows-1252 with few accents.
_CODE_PAGES = (*(f"cp{n}" for n in range(1251, 1257)), "gb18030", "cp932", "euc-jp", "cp949")


def read_bytes(path: Path) -> bytes:
    """The content of a file that should be small."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TEXT_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Correct the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is above the limit of {MAX_TEXT_BYTES >> 20} MB for a table or recipe.")
    return content


def is_spreadsheet(content: bytes) -> bool:
    return content.startswith((XLSX, XLS))


def read_text(path: Path) -> str:
    """The decoded text, with `\\n` ending every line and no Markdown fence."""
    text = _decoded(read_bytes(path), path)[0].replace("\ufeff", "").rstrip("\x1a\0")
    if re.search("[\0-\x08]", text):
        raise InputError(f"{path} holds NUL or other binary characters. Save it as plain text in UTF-8.")
    if text.startswith("version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
    return re.sub(r"(?m)^```\w* *$", "", re.sub("\r+\n|\r", "\n", text))


def encoding_notes(path: Path) -> list[Finding]:
    """Return a note if the file is not in Unicode, with some words by which to check how it was read."""
    content = read_bytes(path)
    text, encoding = ("", "utf-8") if is_spreadsheet(content) else _decoded(content, path)
    if encoding.lower() in _UNICODE:
        return []
    words = dict.fromkeys(word for word in re.split(r'[\s;,|"/]', text) if not word.isascii())
    message = f"{path} was read in the encoding {encoding}, which gives: {listing(words, 3)}."
    return [Finding("note", f"{message} If that is garbled, save the file as UTF-8.")]


def _decoded(content: bytes, path: Path) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    found = chardet.detect(content, max_bytes=MAX_TEXT_BYTES, include_encodings=_UNICODE + _CODE_PAGES)
    encoding = found["encoding"] or "utf-8"  # chardet names none for text that begins as a BMP file does
    try:
        return content.decode(encoding), encoding
    except UnicodeDecodeError:
        raise InputError(f"{path} is not valid text in its encoding. Save it as UTF-8.") from None


def plain_spaces(text: str) -> str:
    """The text with ordinary spaces for no-break ones, which nobody can tell apart."""
    return re.sub("[\u00a0\u2007\u202f]", " ", text)


def simplified(name: str) -> str:
    """A name without case, spaces and punctuation, for comparing."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def find_name(name: str, names: Iterable[str]) -> str | None:
    """The one of `names` that is `name`, if need be in another case or punctuation."""
    matches = [other for other in names if simplified(other) == simplified(name)]
    return name if name in matches else next(iter(matches), None)


def suggestion(name: str, names: Iterable[str]) -> str:
    """A sentence that offers the nearest of `names`, or else lists the first of them."""
    by_plain = {other.casefold(): other for other in names}
    if nearest := difflib.get_close_matches(name.casefold(), by_plain, n=1):
        return f"Did you mean `{by_plain[nearest[0]]}`?"
    return f"Choose from: {listing(by_plain.values(), 25)}."


def listing(names: Iterable[str], most: int = 5) -> str:
    """`a, b, c and 7 more`."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def sentence(text: str) -> str:
    """Capitalise the text, unless it begins with a name and a colon."""
    return text if re.match(r"\S+:", text) else text[:1].upper() + text[1:]
