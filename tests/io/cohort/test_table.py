import pytest

from atlas.errors import InputError
from atlas.io.cohort import table as cohort_table
from atlas.io.cohort.table import read_cohort
from tests.io.samples import write_rows


@pytest.fixture
def read(tmp_path):
    """Read rows as a table in a folder that holds a.nii and b.nii."""
    for name in ("a.nii", "b.nii"):
        (tmp_path / name).touch()

    def read(*rows, **options):
        cohort, findings = read_cohort(write_rows(tmp_path / "cohort.tsv", rows), **options)
        return cohort, [f"{finding.severity}: {finding.message}" for finding in findings]

    return read


@pytest.mark.parametrize(
    "header",
    [
        ("ID", "AGE", "T2W"),
        (" id ", " Age (weeks) ", " t2w "),
        ("participant_id", "scan_age", "T2w"),
        ("Subject ID", "Gestational age", "T2w"),
        ("id", "GA", "T2w"),
        ("Case", "Age (weeks PMA)", "T2w"),
        ("id", "PMA", "T2w"),
        ("id", "GestationalAgeAtScan", "T2w"),
        ("id", "GA [weeks+days]", "T2w"),
    ],
)
def test_names_of_columns(read, tmp_path, header):
    cohort, findings = read([*header, "birth_age", "GA at birth"], ["x", "32,5", "a.nii", 28, 28])
    (scan,) = cohort.scans
    assert (scan.id, scan.age, scan.images, findings) == ("x", 32.5, {"T2w": tmp_path / "a.nii"}, [])


def test_two_age_columns_ask_for_the_recipe_key(read):
    rows = ["id", "GA", "scan_age", "T2w"], ["x", 30, 40, "a.nii"]
    (finding,) = read(*rows)[1]
    assert finding.startswith("error") and "GA, scan_age" in finding and "`age_column`" in finding
    assert 'age_column="scan_age"' in finding
    assert read(*rows, age_column="Scan age")[0].scans[0].age == 40
    assert read(*rows, age_column="none")[0].scans[0].age is None
    assert "Did you mean `scan_age`" in read(*rows, age_column="scan_agr")[1][0]


@pytest.mark.parametrize("names", [("GA", "PMA"), ("Gestational age (weeks)", "Postmenstrual age at MRI")])
def test_beside_pma_ga_is_the_age_at_birth(read, names):
    cohort, (finding,) = read(["id", *names, "PNA_days", "T2w"], ["x", 27, "40+3", 94, "a.nii"])
    assert cohort.scans[0].age == pytest.approx(40 + 3 / 7) and cohort.scans[0].metadata[names[0]] == "27"
    assert finding.startswith("note") and all(f"`{name}`" in finding for name in names)


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("PNA_days", 91),
        ("Postnatal age at scan (weeks)", 13),
        ("DOL", 91),
        ("Day of life at MRI", 91),
        ("days_since_birth", 91),
        ("ChronologicalAgeWeeks", "13,0"),
    ],
)
def test_a_postnatal_age_is_added_aloud(read, name, cell):
    rows = ["id", "GA", name, "T2w"], ["x", "27+2", cell, "a.nii"]
    cohort, (finding,) = read(*rows)
    assert cohort.scans[0].age == pytest.approx(40 + 2 / 7) and "`GA`" in finding and f"`{name}`" in finding
    cohort, (finding,) = read(*rows, age_column="GA")
    assert (
        cohort.scans[0].age == pytest.approx(27 + 2 / 7) and finding.startswith("warning") and name in finding
    )


def test_a_sum_needs_both_of_its_parts(read):
    rows = ["id", "GA", "PNA_days", "T2w"], ["x", 27, 91, "a.nii"], ["y", 28, "", "b.nii"]
    error = read(*rows)[1][-1]
    assert error.startswith("error") and "row 3" in error and "`PNA_days`" in error


@pytest.mark.parametrize(
    "name",
    [
        "PNA",
        "PNAdays",
        "corrected_age_weeks",
        "Age corrected (months)",
        "CGA",
        "GA corrected",
        "MRI_PMA",
        "MRI age",
    ],
)
def test_ga_is_refused_beside_a_later_age_that_cannot_be_added(read, name):
    (finding,) = read(["id", "GA", name, "T2w"], ["x", 27, 3, "a.nii"])[1]
    assert finding.startswith("error") and "`GA`" in finding and f"`{name}`" in finding


@pytest.mark.parametrize(
    ("age", "other", "cell"),
    [
        ("GA", "maternal_age", 31),
        ("GA", "MCA", 1.8),
        ("GA", "postnatal_steroids", 1),
        ("GA", "postnatal", "no"),
        ("GA", "PNA_days", "n/a"),
        ("GA at scan", "PNA_days", 9),
        ("PMA", "PNA_days", 9),
    ],
)
def test_other_neighbours_leave_the_age_alone(read, age, other, cell):
    cohort, findings = read(["id", age, other, "T2w"], ["x", 27, cell, "a.nii"])
    assert (cohort.scans[0].age, findings) == (27, [])


def test_ages_may_be_optional(read):
    cohort, (finding,) = read(
        ["id", "age", "T2w"], ["x", "", "a.nii"], ["y", "3+9", "b.nii"], need_ages=False
    )
    assert cohort.scans[0].age is None and "9 days" in finding
    assert not read(["id", "birth_age", "T2w"], ["x", 30, "a.nii"], need_ages=False)[1]


def test_sessions_tell_repeated_ids_apart(read):
    header, rows = (
        ["id", "Session", "age", "T2w"],
        [["p", 1, 30, "a.nii"], ["p", 2, 40, "b.nii"], ["q", 1, 31, "a.nii"]],
    )
    cohort, (finding,) = read(header, *rows)
    assert cohort == read(["subject", *header[1:]], *rows)[0] and finding.startswith("note")
    assert [(scan.id, scan.subject) for scan in cohort.scans] == [("p_1", "p"), ("p_2", "p"), ("q_1", "q")]
    assert [scan.id for scan in read(header, *rows, exclude=["p_2"])[0].scans] == ["p_1", "q_1"]
    assert [scan.id for scan in read(header, *rows, select={"session": 1})[0].scans] == ["p", "q"]
    assert "'p_2' is repeated" in read(header, *rows, rows[1])[1][-1]


def test_columns_named_as_dhcps_label_maps_are_label_sets(read):
    cohort, _ = read(["id", "T2w", "drawem17", "Ribbon"], ["x", "a.nii", "b.nii", "b.nii"])
    assert (cohort.channels, cohort.label_sets) == (("T2w",), ("dseg_drawem17", "dseg_ribbon"))


def test_the_age_at_birth_is_not_the_age(read):
    cohort, (finding,) = read(["id", "birth_age", "T2w"], ["x", 30, "a.nii"])
    assert cohort.scans[0].age is None and finding.startswith("warning") and "age_column" in finding


@pytest.mark.parametrize("top", [[["id", "Age (years)", "T1w"]], [["id", "age", "T1w"], ["", "[years]", ""]]])
def test_a_stated_unit_is_adopted_or_converted(read, top):
    cohort, _ = read(*top, ["x", 1.5, "a.nii"])
    assert (cohort.age_unit, cohort.scans[0].age) == ("years", 1.5)
    assert read(*top, ["x", 1.5, "a.nii"], age_unit="months")[0].scans[0].age == pytest.approx(18)


def test_every_faulty_row_is_listed_with_its_number(read):
    rows = [["a", "", "a.nii", 1], ["b", "n/a", "a.nii", 1], ["c", "32+9", "a.nii", 1], ["d", 30, "c.nii", 1]]
    rows += [["e", 30, "a.nii", -1], ["", 30, "a.nii", 1], ["a", 30, "a.nii", 1]]
    _, findings = read(["id", "age", "T2w", "weight"], *rows)
    causes = [
        "age is missing",
        "age is missing",
        "9 days",
        "c.nii does not",
        "weight",
        "ID is empty",
        "repeated",
    ]
    for number, (finding, cause) in enumerate(zip(findings, causes, strict=True), 2):
        assert finding.startswith("error") and f"cohort.tsv, row {number}" in finding and cause in finding


def test_an_unclosed_quote_does_not_swallow_rows_silently(read):
    _, (finding,) = read(
        ["id", "age", "T2w", "note"], ["a", 30, "a.nii", '"moved'], ["b", 31, "b.nii", "fine"]
    )
    assert finding.startswith("error") and "quote" in finding


def test_ids_stay_as_typed(read):
    ids = [
        "007",
        "7",
        "s1",
        "s10",
        "s.1",
        "A",
        "a",
        "Zoë",
        "护",
        "NA",
        "1e3",
        "#1",
        "../x",
        "<b>x</b>",
        "=1+1",
    ]
    cohort, findings = read(["id", "age", "T2w"], *([id, 30, "a.nii"] for id in ids))
    assert [scan.id for scan in cohort.scans] == ids and not findings


def test_paths_with_spaces_and_equal_base_names(read, tmp_path):
    paths = [tmp_path / folder / "my scan.nii" for folder in ("week 1", "week 2")]
    for path in paths:
        path.parent.mkdir()
        path.touch()
    cohort, _ = read(["id", "T2w"], ["a", "week 1/my scan.nii"], ["b", paths[1]])
    assert [scan.images["T2w"] for scan in cohort.scans] == paths


def test_roles_of_columns(read):
    header = ["participant_id", "session_id", "age", "my/FA map", "T1w", "Brain mask", "DSEG", "dseg_lobes"]
    cohort, _ = read(
        [*header, "weight", "label"], ["p", "s1", 30, "a.nii", "b.nii", *["a.nii"] * 3, "2", "ok"]
    )
    (scan,) = cohort.scans
    assert (cohort.channels, cohort.label_sets) == (("myFAmap", "T1w"), ("dseg", "dseg_lobes"))
    assert (scan.id, scan.subject, scan.weight, scan.metadata) == ("p_s1", "p", 2, {"label": "ok"})
    assert scan.mask.name == "a.nii"


def test_a_total_is_set_aside_with_a_warning(read):
    cohort, (finding,) = read(["id", "age", "T2w"], ["a", 30, "a.nii"], ["Total", 30, ""])
    assert len(cohort.scans) == 1 and finding.startswith("warning") and "row 3" in finding


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([["a", 30, "a.nii"], ["b", 31, "b.nii"]], "no `id` column"),
        ([["id", "age"], ["a", 30]], "no column of images"),
        ([["id", "age", "T2w"]], "no scans"),
        ([["id", "age", "T2w"], *[[n, 30, "a.nii"] for n in range(4)]], "limit of 3"),
    ],
)
def test_tables_that_cannot_be_used(read, monkeypatch, rows, cause):
    monkeypatch.setattr(cohort_table, "MAX_SCANS", 3)
    with pytest.raises(InputError, match=cause):
        read(*rows)


SCORED = [
    ["id", "age", "T2w", "Pathology", "score"],
    ["a", "30+1", "a.nii", "Neurotypical", 1],
    ["b", 31, "a.nii", "Pathological", "2,0"],
    ["c", 32, "a.nii", "neurotypical", 3],
    ["d", "", "absent.nii", "n/a", "Q"],
]


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        ({"select": {"pathology": "Neurotypical"}}, "ac"),
        ({"select": {"score": "< 3"}}, "ab"),
        ({"select": {"score": [2.0, 3.0]}}, "bc"),
        ({"select": {"score": "!= Q", "Pathology": "!= neurotypical"}}, "b"),
        ({"select": {"age": "> 30 and <= 31"}}, "ab"),
        ({"select": {"age": "!= n/a"}}, "abc"),
        ({"exclude": ["d", "b"]}, "ac"),
    ],
)
def test_rows_left_out_are_counted_and_not_checked(read, options, ids):
    cohort, (finding,) = read(*SCORED, **options)
    assert "".join(scan.id for scan in cohort.scans) == ids
    assert finding.startswith("note") and f"{4 - len(ids)} of 4" in finding


@pytest.mark.parametrize(
    ("select", "hint"),
    [
        ({"scor": 1}, "Did you mean `score`"),
        ({"score": "< x"}, "a number"),
        ({"Pathology": "x"}, "Pathological"),
    ],
)
def test_faulty_selections(read, select, hint):
    with pytest.raises(InputError, match=hint):
        read(*SCORED, select=select)


def test_label_names_beside_the_table(read, tmp_path):
    rows = ["id", "age", "T2w", "dseg"], ["a", 30, "a.nii", "b.nii"]
    write_rows(tmp_path / "labels.tsv", [["index", "name"], [2, "cortex"], [1040, "pons"]])
    assert read(*rows)[0].label_names == {"dseg": {2: "cortex", 1040: "pons"}}
    write_rows(tmp_path / "labels.tsv", [["colour"], ["red"]])
    cohort, (finding,) = read(*rows)
    assert not cohort.label_names and finding.startswith("warning") and "labels.tsv" in finding


@pytest.mark.parametrize(
    ("select", "ids"),
    [
        ({"diagnosis": "!= n/a"}, "abc"),
        ({"diagnosis": "none"}, "ab"),
        ({"diagnosis": "!= None"}, "cde"),
        ({"diagnosis": "n/a"}, "de"),
        ({"mask": "!= n/a"}, "a"),
    ],
)
def test_none_is_a_diagnosis_but_not_a_file(read, select, ids):
    rows = zip("abcde", ["none", "None", "IVH", "n/a", ""], ["b.nii", *["none"] * 4], strict=True)
    cohort, _ = read(["id", "diagnosis", "mask", "T2w"], *([*row, "a.nii"] for row in rows), select=select)
    assert "".join(scan.id for scan in cohort.scans) == ids
    assert all(scan.metadata == {"diagnosis": "none"} for scan in cohort.scans if scan.id == "a")


def test_a_no_break_space_makes_no_group_of_its_own(read):
    rows = [["a", "a.nii", "mild\xa0IVH"], ["b", "a.nii", "mild IVH"], ["c", "a.nii", "none"]]
    cohort, _ = read(["id", "T2w", "diagnosis"], *rows, select={"diagnosis": "mild IVH"})
    assert [scan.metadata for scan in cohort.scans] == [{"diagnosis": "mild IVH"}] * 2


def test_a_row_of_units_in_a_table_without_ids(read):
    cohort, findings = read(["age", "T2w"], ["[months]", ""], [6, "a.nii"], need_ids=False)
    assert (cohort.age_unit, [scan.age for scan in cohort.scans], findings) == ("months", [6], [])
