import pytest

from atlas.phantom.cohort import write_cohort
from tests.execution.small_build import build, release_digests


@pytest.fixture(scope="session")
def cohort_of_two(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("two"), [34, 36], voxel_size=6).table


@pytest.fixture(scope="session")
def plain_release(cohort_of_two, tmp_path_factory):
    """The digests of their release, built on the CPU in this process."""
    out = tmp_path_factory.mktemp("plain")
    assert build(cohort_of_two, out, "--workers", 1, "--device", "cpu").exit_code == 0
    return release_digests(out)
