import errno
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atlas.errors import InputError
from atlas.io.files import atomic, file_stem, file_stems, locate, sha256


def test_a_failed_write_leaves_the_old_file_and_names_it(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(OSError) as caught, atomic(path) as temporary:
        temporary.write_text("half")
        raise OSError(errno.ENOSPC, "No space left")
    assert caught.value.filename == str(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_checksum_of_the_standard_example(tmp_path):
    (tmp_path / "a").write_bytes(b"abc")
    assert sha256(tmp_path / "a").startswith("ba7816bf8f01cfea")


@pytest.mark.parametrize("id", ["007", "s.1", "sub-01_ses-2", "Zoë", "A"])
def test_ordinary_ids_are_their_own_stems(id):
    assert file_stem(id) == id


@settings(derandomize=True, deadline=None, database=None)
@given(st.sets(st.text("./\\%2EFa<\n", min_size=1) | st.text(min_size=1).map(lambda t: "é" * 200 + t)))
def test_stems_are_safe_and_distinct(ids):
    stems = {file_stem(id) for id in ids}
    assert len(stems) == len(ids)
    for stem in stems:
        assert not set(stem) & set("/\\<\n") and stem[0] not in ".-" and len(stem.encode()) <= 120


@pytest.mark.parametrize(
    "typed", ["Scans\\Zoë.nii", "scans/ZOË.NII", unicodedata.normalize("NFD", "Scans/Zoë.nii")]
)
def test_paths_from_other_systems_are_found(tmp_path, typed):
    path = tmp_path / "Scans" / "Zoë.nii"
    path.parent.mkdir()
    path.touch()
    assert locate(typed, tmp_path).samefile(path)


def test_a_link_keeps_the_name_that_tells_its_format(tmp_path):
    (tmp_path / "blob").touch()
    (tmp_path / "a.nii").symlink_to("blob")
    assert locate("a.nii", tmp_path).name == "a.nii"


def test_an_id_may_not_be_the_name_of_another_output():
    outputs = ["results.tsv", "report.html"]
    assert file_stems(["results", "means.tsv"], outputs) == {"results": "results", "means.tsv": "means.tsv"}
    with pytest.raises(InputError, match=r"(?s)'Report.HTML'.*'results.tsv'"):
        file_stems(["a", "results.tsv", "Report.HTML"], outputs)
