from atlas.analysis.scan.acquisition import Acquisition
from atlas.phantom.brain import Brain
from tests import flaws
from tests.whole.building import prepared, scan


def jerk(row):
    return Acquisition.of(prepared(row)).jerk


def test_slices_of_few_voxels_show_no_motion_that_is_not_there():
    rows = [flaws.masked(scan(Brain(30 + seed, 1, seed), 3.5, noise=0.02, seed=seed)) for seed in range(8)]
    assert max(Acquisition.of(prepared(row)).slide for row in rows) < 0.8
    assert jerk(flaws.slid(flaws.masked(scan(Brain(32), 1.6, noise=0.02)))) > 1
