import numpy as np
import pytest

import atlas
from atlas.io.cohort.label_layout import LabelLayout, check_layouts
from atlas.phantom.brain import Brain
from atlas.phantom.cohort import random_pose
from atlas.phantom.imaging import grid_around, render

MIRROR = np.diag([-1.0, 1, 1, 1])


@pytest.fixture(scope="module", params=[7, 40])
def scans(request):
    """Six individuals of 22 to 42 weeks, in any pose."""
    brains = [Brain(22 + 4 * n, 1, n, random_pose(np.random.default_rng(n), 9)) for n in range(6)]
    rendered = [
        render(b, grid_around(b, (2.5, 2.8, 3.1)), labels=request.param, partial_volume=False) for b in brains
    ]
    return [(scan.labels, scan.grid) for scan in rendered]


def doubts(scans, changed=(), change=None):
    layouts = {
        str(n): LabelLayout.of(*(change(*scan) if n in changed else scan)) for n, scan in enumerate(scans)
    }
    return [(doubt.scans, doubt.reason) for doubt in check_layouts("dseg", layouts)]


def test_growth_pose_a_cut_and_a_lacking_label_raise_no_doubt(scans):
    assert not doubts(scans)
    assert not doubts(scans, [1, 3], lambda labels, grid: (labels * (np.arange(labels.shape[2]) > 10), grid))
    assert not doubts(scans, [1, 3], lambda labels, grid: (labels * (labels != 1), grid))


@pytest.mark.parametrize("numbers", [lambda n: n + 100, lambda n: n + 1, lambda n: n.max() + 1 - n])
def test_another_numbering_is_named(scans, numbers):
    ((ids, reason),) = doubts(scans, [1, 3], lambda labels, grid: (numbers(labels) * (labels > 0), grid))
    assert ids == ("1", "3") and "numbers its labels otherwise" in reason


@pytest.mark.parametrize("scans", [40], indirect=True)
def test_a_mirrored_header_is_named(scans):
    ((ids, reason),) = doubts(scans, [4], lambda labels, grid: (labels, grid.moved(MIRROR)))
    assert ids == ("4",) and "left and right" in reason


@pytest.mark.real_data
@pytest.mark.parametrize("table", ["mice/cohort.tsv", "ixi/small.tsv"])
def test_real_cohorts_raise_no_doubt(data, table):
    assert not [f for f in atlas.check(data / table)["findings"] if "most scans" in f["message"]]
