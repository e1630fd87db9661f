"""`space`: a new version of an atlas, on an earlier release's grid and with the anatomy in place."""

import shutil

import numpy as np
import pytest

from atlas.phantom.brain import Brain
from benchmarks.scoring import dice
from tests.release.test_format_1 import ARCHIVE
from tests.whole.sided import NAMES, centroid, opposites, pose, released, run, sided, write

AGES = (31, 33)


def one_person(variation, placed, ages=AGES):
    """The atlas of one growing person has that person's shape."""
    return [sided(Brain(age, variation, 3, placed)) | {"age": age} for age in ages]


def overlap(earlier, later, age):
    a, b = released(earlier, "dseg", age), released(later, "dseg", age)
    assert a.shape == b.shape
    assert np.array_equal(a.affine, b.affine)
    return dice(np.asarray(a.dataobj), np.asarray(b.dataobj))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    run(
        write(folder, one_person(1, pose((15, 0, 0), (4, 9, -6)))), folder / "out", "ages=31,33", "name=first"
    )
    return folder / "out"


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """Of another shape, in another pose and place."""
    rows = one_person(0, pose((-20, 10, 70), (-30, 0, 12)), (31, 33, 35, 37))
    return write(tmp_path_factory.mktemp("second"), rows)


def test_the_anatomy_lies_where_the_earlier_release_has_it(first, table, tmp_path):
    assert "poorly" not in run(table, tmp_path / "second", f"space={first}")
    run(table, tmp_path / "affine", f"space={first}", "method=affine")
    for age in AGES:
        assert overlap(first, tmp_path / "second", age) > 0.88  # resampling alone leaves 0.91
        assert overlap(first, tmp_path / "affine", age) < 0.83
        before, after = (released(out, "dseg", age) for out in (first, tmp_path / "second"))
        shifts = [np.linalg.norm(centroid(before, label) - centroid(after, label)) for label in NAMES]
        assert np.mean(shifts) < 0.7
    texts = "".join(
        p.read_text()
        for p in (tmp_path / "second/release").rglob("*")
        if p.suffix in (".md", ".toml", ".json")
    )
    assert "in the space of the atlas first" in texts
    assert str(first) not in texts


def test_a_release_of_format_1_serves(table, tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    earlier = tmp_path / "tpl-phantom_1.0"
    run(table, tmp_path / "out", f"space={earlier}")
    for age in (32, 36):
        a, b = released(earlier, "T2w", age), released(tmp_path / "out", "T2w", age)
        assert np.array_equal(a.affine, b.affine)
        assert np.corrcoef(a.get_fdata().ravel(), b.get_fdata().ravel())[0, 1] > 0.98


def test_a_symmetric_atlas_gets_a_symmetric_successor(tmp_path):
    symmetric = "template.symmetric=true"
    run(write(tmp_path / "a", opposites(pose((12, 5, 5)))), tmp_path / "first", symmetric)
    table = write(tmp_path / "b", opposites(pose((-10, -8, 20), 9), seed=1))
    run(table, tmp_path / "second", symmetric, f"space={tmp_path / 'first'}")
    assert overlap(tmp_path / "first", tmp_path / "second", None) > 0.85
    image = released(tmp_path / "second", "T2w").get_fdata()
    assert np.array_equal(image, image[::-1])


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("resolution=2", "Remove `resolution`"),
        ("age_column=none", "the cohort has no ages"),
        ("age_unit=months", "counts age in weeks"),
        ("template.symmetric=true", "was not built with `template.symmetric`"),
        ("space=nowhere", "nowhere does not exist"),
    ],
)
def test_what_cannot_fit_is_refused_before_any_work(first, table, tmp_path, setting, cause):
    assert cause in run(table, tmp_path / "out", f"space={first}", setting, status=2)
    assert not (tmp_path / "out").exists()


def test_a_build_does_not_replace_its_own_space(first, table):
    assert "Choose another --out" in run(table, first, f"space={first}", status=2)
