import json

import pytest
from typer.testing import CliRunner

from atlas.cli.main import app
from atlas.errors import InputError
from atlas.io.text.strings import read_text
from tests.io.samples import brain, save

NAMES = {
    "cp1251": "Иванов Петрова Москва М Ж Ли П01",
    "gbk": "张伟 王芳 李娜 北京 男 刘洋 A组",
    "cp932": "山田 佐藤 鈴木 東京 男 女 たなか サトウ 田中",
    "cp949": "김민준 이서연 서울 남 여 박지훈",
    "big5": "張偉 王芳 台北",
    "koi8_r": "Иванов Петрова",
    "cp1253": "Παπαδόπουλος Αθήνα",
    "cp1250": "Łódź Wałęsa",
}
WESTERN = (
    "Zoë José Müller Größe Conceição Þórður ÅSA Ä1 d’Été Œuvre 37°C ±2 5µm cm³ “ok” « à » 3×3 – € nº5 ¿qué?"
)
NORMAL = {"cp1251": "Норма", "gbk": "正常", "cp932": "正常", "cp949": "정상", "big5": "正常"}


def check(folder, encoding, id, image="a.nii", note=""):
    save(folder / image, brain())
    (folder / "t.csv").write_bytes(f"id,T2w,note\r\n{id},{image},{note}\r\n".encode(encoding))
    return CliRunner().invoke(app, ["check", str(folder / "t.csv"), "--json"])


@pytest.mark.parametrize("encoding", NAMES)
def test_a_name_alone_is_never_garbled(tmp_path, encoding):
    for name in NAMES[encoding].split():
        result = check(tmp_path, encoding, name)
        assert result.exit_code == 2, name
        assert "t.csv, line 2: the encoding is not UTF-8" in result.stderr


@pytest.mark.parametrize("encoding", NAMES)
def test_a_file_that_exists_tells_the_code_page(tmp_path, encoding):
    first, second, *_ = NAMES[encoding].split()
    result = check(tmp_path, encoding, first, image=f"{second}/t2.nii")
    assert json.loads(result.stdout)["scans"][0]["id"] == first


@pytest.mark.parametrize("encoding", NORMAL)
def test_a_usual_word_tells_the_code_page(tmp_path, encoding):
    result = check(tmp_path, encoding, NAMES[encoding], note=NORMAL[encoding])
    assert json.loads(result.stdout)["scans"][0]["id"] == NAMES[encoding]


def test_western_text_is_read_and_a_note_shows_how(tmp_path):
    result = json.loads(check(tmp_path, "cp1252", "Zoë", note=WESTERN).stdout)
    assert result["scans"][0]["metadata"]["note"] == WESTERN
    assert "encoding Windows-1252, which gives: Zoë" in str(result["findings"])


def test_the_refusal_shows_what_the_text_could_be(tmp_path):
    (tmp_path / "r.toml").write_bytes('name = "Иванов"'.encode("cp1251"))
    with pytest.raises(InputError, match="'Иванов' in Cyrillic"):
        read_text(tmp_path / "r.toml")


def test_select_meets_accents_that_macos_stored_apart(tmp_path):
    check(tmp_path, "utf-8", "a", note="Gene\u0300ve")
    result = CliRunner().invoke(app, ["check", str(tmp_path / "t.csv"), "--set", "select.note=Gen\u00e8ve"])
    assert result.exit_code == 0, result.output
