import pytest

import atlas
from atlas.errors import InputError
from atlas.io.text.strings import read_text
from tests.io.samples import brain, messages, save

PEOPLE = {
    "cp1252": ("Windows-1252", ["Zoë Müller", "José Conceição", "Hélène Lefèvre"]),
    "cp1251": ("1251", ["Иванов", "Петрова", "Смирнов"]),
    "cp1253": ("1253", ["Παπαδόπουλος", "Γεωργίου", "Νικολάου"]),
    "gbk": ("GB18030", ["张伟", "王芳", "李娜"]),
    "cp932": ("932", ["山田さくら", "佐藤ひろし", "鈴木みどり"]),
    "cp949": ("949", ["김민준", "이서연", "박지훈"]),
}


def check(folder, encoding, ids):
    save(folder / "a.nii", brain())
    (folder / "t.csv").write_bytes(
        "".join(["id,T2w\r\n", *(f"{id},a.nii\r\n" for id in ids)]).encode(encoding)
    )
    result = atlas.check(folder / "t.csv")
    assert sorted(scan["id"] for scan in result["scans"]) == sorted(ids)
    return [finding["message"] for finding in result["findings"] if "encoding" in finding["message"]]


@pytest.mark.parametrize("encoding", PEOPLE)
def test_a_code_page_is_read_and_a_note_shows_how(tmp_path, encoding):
    name, ids = PEOPLE[encoding]
    (note,) = check(tmp_path, encoding, ids)
    assert "t.csv" in note and name in note and ids[0].split()[0] in note


@pytest.mark.parametrize("name", ["Hélène", "Núñez", "Niccolò", "Þórður"])
def test_one_western_name_is_enough(tmp_path, name):
    assert check(tmp_path, "cp1252", [name])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("ids", [["a+b-c"], ["Zoë", "护"]])
def test_unicode_needs_no_note(tmp_path, encoding, ids):
    assert not check(tmp_path, encoding, ids)


@pytest.mark.parametrize("text", ["BM01,30\nZoë,31\n", "ID3,30\n", "a,30\n" * 50_000 + "Zoë,31\n"], ids=len)
def test_utf8_is_read_however_it_begins(tmp_path, text):
    (tmp_path / "ages.csv").write_bytes(text.encode())
    assert read_text(tmp_path / "ages.csv") == text


def test_a_file_that_is_no_text_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"a\.nii\.gz .* UTF-8"):
        read_text(save(tmp_path / "a.nii.gz", brain()))


def test_select_meets_accents_that_macos_stored_apart(tmp_path):
    check(tmp_path, "utf-8", ["Gene\u0300ve", "Bern"])
    assert "leave out 1 of 2 scans: Bern" in messages(
        tmp_path / "t.csv", "note", {"select.id": "Gen\u00e8ve"}
    )
