import openpyxl
import pytest

from atlas.errors import InputError
from atlas.io.cohort.label_names import read_label_names
from atlas.pipeline.planning.plan import make_plan
from tests.io.samples import brain, messages, save, tissues, write_rows

FREESURFER = """#$Id: colour table

#No. Label Name:                R   G   B   A
0   Unknown                     0   0   0   0
1   Left-Cerebral-Cortex      205  62  78   0
# 2 Old-Name                    1   1   1   0
2\t3rd-Ventricle\t204\t182\t142\t0\t2  # with a tissue type
"""
ITK_SNAP = """################################################
# ITK-SnAP Label Description File
# File format:
# IDX   -R-  -G-  -B-  -A--  VIS MSH  LABEL
################################################
    0     0    0    0        0  0  0    "Clear Label"
    1   255    0    0        1  1  1    "Cortex, left"
    2     0  255    0     0.50  1  0    "Area #2 of 1 2 3 4"
"""


@pytest.fixture
def cohort(tmp_path):
    save(tmp_path / "a.nii", brain())
    save(tmp_path / "b.nii", tissues((1, 2)))
    return write_rows(tmp_path / "cohort.tsv", [["id", "T2w", "dseg"], ["a", "a.nii", "b.nii"]])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (FREESURFER, ["Unknown", "Left-Cerebral-Cortex", "3rd-Ventricle"]),
        (ITK_SNAP, ["Clear Label", "Cortex, left", "Area #2 of 1 2 3 4"]),
        ("index name r g b a\n0 none 0 0 0 0\n1 a 9 9 9 0\n2 b 8 8 8 0\n", ["none", "a", "b"]),
    ],
    ids=["FreeSurfer", "ITK-SNAP", "header"],
)
def test_colour_tables(cohort, tmp_path, text, names):
    (tmp_path / "colours.txt").write_text(text, newline="\r\n")
    plan = make_plan(cohort, {"labels.dseg.names": tmp_path / "colours.txt"})
    assert plan.cohort.label_names == {"dseg": dict(enumerate(names))}
    assert not [finding for finding in plan.findings if "colours.txt" in finding.message]


def test_every_faulty_line_of_a_colour_table_is_named(tmp_path):
    (tmp_path / "lut.txt").write_text(f"3 Pons 119 159\n{FREESURFER}1 Again 1 2 3 0\n")
    with pytest.raises(InputError, match=r"(?s)lut.txt, line 1 .*lut.txt, line 9: label 1 is named twice"):
        read_label_names(tmp_path / "lut.txt")


def test_a_workbook_of_names(tmp_path):
    book = openpyxl.Workbook()
    for row in (["index", "name"], [1, "cortex"]):
        book.active.append(row)
    book.save(tmp_path / "names.xlsx")
    assert read_label_names(tmp_path / "names.xlsx") == {1: "cortex"}


@pytest.mark.parametrize("file", ["labels.tsv", "named.tsv"])
@pytest.mark.parametrize(
    ("names", "is_shifted"),
    [
        (["cortex", "pons"], True),
        (["Background", "cortex"], False),
        (["Hintergrund", "cortex", "pons"], False),
    ],
)
def test_names_that_count_from_0(cohort, tmp_path, file, names, is_shifted):
    table = write_rows(tmp_path / file, [["index", "name"], *enumerate(names)])
    warnings = messages(cohort, "warning", {"labels.dseg.names": table} if file == "named.tsv" else {})
    assert (f"{table} seems to count from 0" in warnings) == is_shifted
    assert ("'cortex'" in warnings and "label 2" in warnings) == is_shifted


def test_a_table_that_names_nothing(cohort, tmp_path):
    write_rows(tmp_path / "labels.tsv", [["index", "name"], [1, ""]])
    assert "labels.tsv names no label" in messages(cohort, "warning")
