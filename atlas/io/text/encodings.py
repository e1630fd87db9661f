"""Decodes a text file, and refuses one whose code page cannot be determined.

A table holds too little text for statistical detectors, which confidently take Chinese for Korean. So a code
page is accepted only on direct evidence.
"""

import codecs
import os
import re
from itertools import islice
from pathlib import Path

from atlas.errors import InputError
from atlas.io.files import locate

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "Windows-1252"
# Words such as age, sex, patient and normal. In any other code page, their bytes spell nothing.
_USUAL_WORDS = {
    "Windows-1251": "возраст|пациент|фамилия|норма|примечани|недел|диагноз|больниц|желудоч|мозжеч|веществ",
    "GBK": "年龄|性别|患者|姓名|正常|备注|孕周|胎龄|编号|诊断|医院|脑室|小脑|白质",
    "CP932": "年齢|性別|患者|氏名|正常|備考|週数|在胎|番号|診断|病院|脳室|小脳|白質",
    "CP949": "나이|연령|성별|환자|이름|정상|비고|주수|번호|진단|병원|뇌실|소뇌|백질",
    "Big5": "年齡|性別|患者|姓名|正常|備註|週數|胎齡|編號|診斷|醫院|腦室|小腦|白質",
}
_CODE_PAGES = (
    *_USUAL_WORDS,
    *(f"Windows-{n}" for n in (1250, 1252, 1253, 1254, 1255, 1256)),
    "KOI8-R",
    "EUC-JP",
)
_SHOWN = {"Cyrillic": "Windows-1251", "Chinese": "GBK", "Japanese": "CP932", "Korean": "CP949"}
_CELLS_TRIED = 50

_STRAY = "[\udc80-\udcff]"  # a byte that is not UTF-8, as `surrogateescape` keeps it
_ACCENTED = "À-ÖØ-öø-ÿŒœŠšŽžŸ"
_WESTERN_WORD = re.compile(
    rf"""[A-Za-zäçéëöüß€]+  # in Cyrillic these are consonants, and spell nothing
    | (?: [“‘«„‚¿¡]? (?=.*[A-Za-z]) (?!.*[{_ACCENTED}]{{4}}) (?!.*[a-zß-ÿ][À-ÖØ-Þ])  # no odd runs or capitals
          [A-Za-z{_ACCENTED}]+ (?:[’´·–—][A-Za-z{_ACCENTED}]+)*
        | [àáåèíñóøúÄÅÉÖØÜ“‘«„¿¡]
        | [°±×÷·•–—€£¥§©µ¼½¾‰]?[A-Za-z]*
      ) [”“’»…®™°²³ºª]?""",
    re.VERBOSE,
)


def decode(content: bytes, path: Path) -> tuple[str, bool]:
    """Return the text of the file `path`, and whether Windows-1252 was guessed among plausible code pages."""
    try:
        return content.decode(_unicode_encoding(content)), False
    except UnicodeDecodeError:
        if _unicode_encoding(content) != "utf-8":
            raise InputError(f"{path} is not valid text in its encoding. Save it as UTF-8.") from None
    proven = {text for page in _CODE_PAGES if (text := _if_proven(content, page, path.parent))}
    if len(proven) == 1:
        return proven.pop(), False
    # Byte by byte, since a file that was edited on two systems holds both UTF-8 and Windows-1252.
    text = content.decode("utf-8", "surrogateescape")
    for word in re.finditer("[A-Za-z\x80-\x9f\xa1-\udc9f\udca1-\U0010ffff]+", text.replace("\ufeff", " ")):
        if re.search(_STRAY, word[0]) and not _WESTERN_WORD.fullmatch(_as_western(word[0])):
            raise InputError(_unknown_encoding(path, text, word.start()))
    western = _as_western(text)
    is_plain = all(content.decode(page, "replace") == western for page in ("Windows-1250", "Windows-1254"))
    return western, not is_plain or bool(re.search(rf"\b[{_ACCENTED}]+\d*\b", western))


def _unicode_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _if_proven(content: bytes, page: str, folder: Path) -> str | None:
    """Decode with this code page. Return None unless the text has a common word or names an existing file."""
    try:
        text = content.decode(page)
    except UnicodeDecodeError:
        return None
    if page in _USUAL_WORDS and re.search(_USUAL_WORDS[page], text, re.IGNORECASE):
        return text
    cells = (cell[0].strip() for cell in re.finditer(r'[^\t;,|"\r\n]+', text))
    names = islice((cell for cell in cells if "." in cell and not cell.isascii()), _CELLS_TRIED)
    return text if any(os.path.lexists(locate(name, folder)) for name in names) else None


def _as_western(text: str) -> str:
    return re.sub(_STRAY, lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode(_WESTERN, "replace"), text)


def _unknown_encoding(path: Path, text: str, position: int) -> str:
    cell = re.split('[ \t;,"\r\n]', text[position : position + 24])[0].encode("utf-8", "surrogateescape")
    readings = {name: cell.decode(page, "replace") for name, page in _SHOWN.items()}
    guesses = [f"'{word}' in {name}" for name, word in readings.items() if "\ufffd" not in word]
    line = text.count("\n", 0, position) + 1
    return (
        f"{path}, line {line}: the encoding is not UTF-8, and its code page cannot be told for certain"
        + (f": it could read {' or '.join(guesses)}" if guesses else "")
        + ". Save the file as UTF-8 (in Excel: CSV UTF-8, or .xlsx), or convert it with iconv."
    )
