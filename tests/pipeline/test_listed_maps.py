from types import SimpleNamespace

import pytest

from atlas.errors import InputError
from atlas.pipeline.planning.drawings import listed_maps
from tests.io.samples import write_rows

RELEASE = SimpleNamespace(model=SimpleNamespace(age_unit="weeks", ages=(1.0, 40.0)))


@pytest.mark.parametrize("top", [[["Age (days)", "dseg"]], [["age", "dseg"], ["[days]", ""]]])
def test_a_stated_unit_is_converted(tmp_path, top):
    table = write_rows(tmp_path / "maps.tsv", [*top, [14, "a.nii"], [35, "b.nii"]])
    assert listed_maps(RELEASE, table, None, "dseg") == {2: tmp_path / "a.nii", 5: tmp_path / "b.nii"}


def test_every_faulty_row_is_named(tmp_path):
    rows = [["age", "dseg"], [30, "a.nii"], [31, ""], ["n/a", "b.nii"], [30, "c.nii"]]
    with pytest.raises(InputError, match=r"(?s)row 3.*no label map.*row 4.*'n/a'.*row 5.*already"):
        listed_maps(RELEASE, write_rows(tmp_path / "maps.tsv", rows), None, "dseg")
