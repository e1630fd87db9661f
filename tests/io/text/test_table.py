import csv
import io

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atlas.errors import InputError
from atlas.io.cohort.columns import is_known
from atlas.io.text import strings as text
from atlas.io.text.table import read_table, write_table

seeded = settings(derandomize=True, deadline=None, database=None)
HEADER = ["id", "age", "note"]
cell = st.text("abZ019 ,;|\t\"'.éüß€", max_size=8).map(str.strip)
tables = st.lists(st.tuples(cell.filter(bool), cell, cell).map(list), min_size=1, max_size=6)


def cells(path):
    table = read_table(path, is_known)
    assert not table.problems
    return [list(table.header), *(list(row.cells.values()) for row in table.rows)]


@seeded
@given(
    rows=tables,
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Cohort, by age; 2024"], []], [["ID", "study 7"]]]),
    trailing=st.integers(0, 2),
)
def test_every_way_of_saving_gives_the_same_cells(
    tmp_path_factory, rows, separator, encoding, newline, quoting, title, trailing
):
    content = io.StringIO()
    writer = csv.writer(content, delimiter=separator, lineterminator=newline, quoting=quoting)
    writer.writerows([*title, *(row + [""] * trailing for row in [HEADER, *rows, ["", "", ""]])])
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes(content.getvalue().encode(encoding))
    assert cells(path) == [HEADER, *rows]


@seeded
@given(st.binary(max_size=200) | st.text('id,age;\t"\n1 ').map(str.encode))
def test_any_bytes_are_a_table_or_a_refusal(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "bytes.csv"
    path.write_bytes(content)
    try:
        table = read_table(path, is_known)
    except InputError as error:
        assert path.name in str(error)
    else:
        assert all(tuple(row.cells) == table.header for row in table.rows)


@seeded
@given(st.lists(st.text("=+-@'1a\"\t(", min_size=1).map(str.strip), min_size=1, max_size=5))
def test_written_text_is_never_a_formula_and_reads_back(tmp_path_factory, ids):
    path = tmp_path_factory.getbasetemp() / "written.tsv"
    write_table(path, ["id", "age"], [[id, -1.5] for id in ids])
    assert cells(path)[1:] == [[id, "-1.5"] for id in ids]
    for id, age in csv.reader(io.StringIO(path.read_text()), delimiter="\t"):
        assert id[:1] not in tuple("=+-@") or id[1:].isdigit()
        assert age in ("age", "-1.5")


def test_a_workbook_gives_what_its_cohort_sheet_shows(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet()
    for row in (["Study"], [], [None, *HEADER], [None, 7, 32.5, " x "], [None, "=1+1", 33.0]):
        sheet.append(row)
    sheet["B4"].number_format = "000"
    book.save(tmp_path / "cohort.xlsx")
    assert cells(tmp_path / "cohort.xlsx") == [HEADER, ["007", "32.5", "x"], ["=1+1", "33", ""]]
    assert read_table(tmp_path / "cohort.xlsx", is_known).rows[0].place.endswith("row 4")


@pytest.mark.parametrize(
    "content",
    [
        "id,age,note\nZoë,30,Genève\n".encode("utf-16-le"),
        "id,age,note\nZoë,30,Genève\n".encode("utf-16-be"),
        "```csv\nid,age,note\nZoë,30,Genève\n```\n".encode(),
        "sep=;\nid;age;note\n# checked twice\nZoë;30;Genève".encode(),
        "id   age  note\nZoë  30   Genève\n".encode(),
        '#id,age,note\n="Zoë",30,Genève\n'.encode(),
    ],
    ids=[
        "no mark, little-endian",
        "no mark, big-endian",
        "code fence",
        "sep line and comment",
        "spaces",
        "Excel's text formula",
    ],
)
def test_rarer_forms(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    assert cells(tmp_path / "t.csv") == [HEADER, ["Zoë", "30", "Genève"]]


@pytest.mark.parametrize("row", ["b,30,5,x", "b,30,5,"])
def test_a_bare_decimal_comma_among_commas_is_a_problem(tmp_path, row):
    (tmp_path / "t.csv").write_text(f"id,age,note\na,31,x\n{row}\n")
    (problem,) = read_table(tmp_path / "t.csv", is_known).problems
    assert "row 3" in problem and "decimal comma" in problem


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xd0\xcf\x11\xe0....", "Excel"),
        (b"PK\x03\x04....", "xlsx"),
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS"),
        (b"id,age\n" + b"a,1\n" * 100, "limit"),
    ],
)
def test_refusals(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 100)
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_table(tmp_path / "t")
